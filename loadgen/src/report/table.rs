//! Tables whose cells know their unit, so that people get words and programs get numbers.

use std::fmt::{self, Display};
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::measure::Latencies;
use crate::terminal::{grouped, millis};

#[derive(Debug, Serialize)]
pub struct Table {
    pub title: String,
    pub caption: String,
    /// All have the same columns.
    pub rows: Vec<Row>,
}

/// In JSON an object, whose keys are the labels in snake case, followed by the unit.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Row(pub(super) Vec<Cell>);

#[derive(Clone, Debug)]
pub(super) struct Cell {
    pub label: &'static str,
    unit: &'static str,
    pub value: Value,
    pub shown: String,
}

/// A cell's value and its words, if it was measured.
type Content = Option<(Value, String)>;

impl Row {
    pub fn text(self, label: &'static str, text: impl Display) -> Self {
        self.cell(label, "", Some((json!(text.to_string()), text.to_string())))
    }

    pub fn count(self, label: &'static str, count: u64) -> Self {
        self.cell(label, "", Some((json!(count), grouped(count))))
    }

    pub fn number(self, label: &'static str, it: impl Into<Option<f64>>, decimals: usize) -> Self {
        let show = |it| (json!(it), format!("{it:.decimals$}"));
        self.cell(label, "", it.into().map(show))
    }

    pub fn percent(self, label: &'static str, share: impl Into<Option<f64>>) -> Self {
        let show = |it| (json!(it * 100.0), format!("{:.1}%", it * 100.0));
        self.cell(label, "_percent", share.into().map(show))
    }

    /// Operations per second.
    pub fn rate(self, label: &'static str, rate: impl Into<Option<f64>>) -> Self {
        let show = |it: f64| match it < 2000.0 {
            true => (json!(it), format!("{it:.1} op/s")),
            false => (json!(it), format!("{} op/s", grouped(it.round() as u64))),
        };
        self.cell(label, "_per_s", rate.into().map(show))
    }

    pub fn time(self, label: &'static str, time: impl Into<Option<Duration>>) -> Self {
        let show = |it: Duration| (json!(it.as_micros() as f64 / 1e3), millis(it));
        self.cell(label, "_ms", time.into().map(show))
    }

    pub fn bytes(self, label: &'static str, bytes: u64) -> Self {
        let shown = ByteSize(bytes).display().si().to_string();
        self.cell(label, "_bytes", Some((json!(bytes), shown)))
    }

    pub fn percentiles(self, latencies: &Latencies) -> Self {
        self.time("p50", latencies.percentile(50.0))
            .time("p99", latencies.percentile(99.0))
            .time("p99.9", latencies.percentile(99.9))
            .time("max", latencies.percentile(100.0))
    }

    fn cell(mut self, label: &'static str, unit: &'static str, it: Content) -> Self {
        let (value, shown) = it.unwrap_or((Value::Null, "–".into()));
        self.0.push(Cell {
            label,
            unit,
            value,
            shown,
        });
        self
    }
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|cell| {
            let words = cell.label.replace(['.', ','], "").replace([' ', '-'], "_");
            (words.to_lowercase() + cell.unit, &cell.value)
        }))
    }
}

impl Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cells = self.0.iter().map(|it| format!("{} {}", it.label, it.shown));
        f.write_str(&Vec::from_iter(cells).join("; "))
    }
}

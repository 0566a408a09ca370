//! What a report holds.

use std::fmt::Display;

use serde::Serialize;

use super::{Figure, Machine, Row, Settings, Table, Timeline, timeline};
use crate::terminal::Style;

/// The result of one experiment.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    /// The stem of its files' names.
    pub name: &'static str,
    pub title: &'static str,
    /// What was done, in a few sentences.
    pub method: String,
    pub command: String,
    pub date: String,
    /// Runs that broke down, or whose audit failed. Their figures are left out.
    pub failures: Vec<String>,
    /// What a reader of the figures must be told.
    pub notes: Vec<String>,
    pub targets: Vec<Target>,
    pub tables: Vec<Table>,
    /// The first is also written as a file of its own.
    pub figures: Vec<Figure>,
    pub machine: Machine,
    pub settings: Vec<Settings>,
}

/// Whether a target was met and what was measured, if any run bears on it.
pub type Finding = Option<(bool, String)>;

/// A claim, and how it fared.
#[derive(Debug, Serialize)]
pub struct Target {
    pub claim: String,
    pub measured: String,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Met,
    Missed,
    NotMeasured,
}

impl Verdict {
    pub fn words(self) -> &'static str {
        match self {
            Self::Met => "met",
            Self::Missed => "missed",
            Self::NotMeasured => "not measured",
        }
    }

    pub fn style(self) -> Style {
        match self {
            Self::Met => Style::Green,
            Self::Missed => Style::Red,
            Self::NotMeasured => Style::Dim,
        }
    }
}

impl Report {
    pub fn new(name: &'static str, machine: Machine) -> Self {
        let arguments = std::env::args_os().skip(1);
        let arguments = arguments.map(|it| format!(" {}", it.display()));
        Self {
            name,
            command: format!("baton-loadgen{}", String::from_iter(arguments)),
            machine,
            ..Self::default()
        }
    }

    pub fn table(&mut self, title: &str, caption: &str, rows: impl IntoIterator<Item = Row>) {
        self.tables.push(Table {
            title: title.into(),
            caption: caption.into(),
            rows: rows.into_iter().collect(),
        });
    }

    /// Adds the figures over time, with a panel for each run. `subject` follows each title.
    pub fn plot<'a>(&mut self, subject: &str, runs: impl IntoIterator<Item = Timeline<'a>>) {
        let runs = Vec::from_iter(runs);
        self.figures.extend(timeline::figures(subject, &runs));
    }

    pub fn judge(&mut self, claim: impl Display, finding: Finding) {
        let (verdict, measured) = match finding {
            Some((true, measured)) => (Verdict::Met, measured),
            Some((false, measured)) => (Verdict::Missed, measured),
            None => (Verdict::NotMeasured, "no run bears on it".into()),
        };
        self.targets.push(Target {
            claim: claim.to_string(),
            measured,
            verdict,
        });
    }
}

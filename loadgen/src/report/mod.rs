//! What an experiment found, written as JSON, as one self-contained page, and as a plot.
//!
//! Both files come from the same [`Report`], so the page shows nothing that the JSON lacks.

mod figure;
mod html;
mod machine;
mod svg;
mod table;
#[cfg(test)]
mod tests;
mod timeline;

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::terminal::Style;
pub use figure::{Axis, Figure, Hue, Line, Mark, Panel, Stroke};
pub use machine::{Machine, Settings};
pub use table::{Row, Table};
pub use timeline::Timeline;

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

    /// Writes `NAME.json`, `NAME.html` and `NAME.svg` in `dir`, and returns the page's path.
    pub fn write(&mut self, dir: &Path) -> Result<PathBuf> {
        self.date = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let write = |extension: &str, text: String| {
            let path = dir.join(self.name).with_extension(extension);
            let written = fs::write(&path, text);
            written.with_context(|| format!("cannot write {}; see --out", path.display()))?;
            anyhow::Ok(path)
        };
        write("json", serde_json::to_string(&*self)? + "\n")?;
        if let Some(figure) = self.figures.first() {
            write("svg", svg::standalone(figure)?)?;
        }
        write("html", html::page(self)?)
    }
}

/// Makes the directory for reports. Call it first, so that a bad one costs no measurements.
pub fn prepare_dir(dir: &Path) -> Result<()> {
    let probe = fs::create_dir_all(dir).and_then(|()| tempfile::tempfile_in(dir));
    probe.with_context(|| format!("cannot write in {}; see --out", dir.display()))?;
    Ok(())
}

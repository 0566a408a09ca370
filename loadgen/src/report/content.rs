//! What a report holds.

use std::fmt::Display;
use std::time::SystemTime;

use serde::Serialize;

use super::{Figure, Machine, Settings, Table};

/// The result of one experiment.
#[derive(Debug, Serialize)]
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
}

impl Report {
    pub fn new(name: &'static str, title: &'static str, method: String, machine: Machine) -> Self {
        let arguments = std::env::args_os().skip(1);
        let arguments = arguments.map(|it| format!(" {}", it.display()));
        Self {
            name,
            title,
            method,
            command: format!("baton-loadgen{}", String::from_iter(arguments)),
            date: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            failures: Vec::new(),
            notes: Vec::new(),
            targets: Vec::new(),
            tables: Vec::new(),
            figures: Vec::new(),
            machine,
            settings: Vec::new(),
        }
    }

    /// Adds a target, with whether it was met and what was measured, if any run bears on it.
    pub fn judge(&mut self, claim: impl Display, finding: Option<(bool, String)>) {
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

//! One thing that was checked.

use std::fmt::{self, Display, Formatter};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Severity {
    Fine,
    /// The node runs, but more slowly or less safely than it could.
    Warning,
    /// The node would not start.
    Fatal,
}

#[derive(Debug)]
pub(super) struct Finding {
    pub severity: Severity,
    pub topic: &'static str,
    pub seen: String,
    pub fix: Option<String>,
}

impl Finding {
    pub fn fine(topic: &'static str, seen: impl Display) -> Self {
        Self {
            severity: Severity::Fine,
            topic,
            seen: seen.to_string(),
            fix: None,
        }
    }

    /// The same observation, as a fault.
    pub fn but(self, severity: Severity, fix: impl Display) -> Self {
        let fix = Some(fix.to_string());
        Self {
            severity,
            fix,
            ..self
        }
    }

    /// The same observation, as a warning.
    pub fn warn(self, fix: impl Display) -> Self {
        self.but(Severity::Warning, fix)
    }

    /// From an error whose message is "what failed; what to do".
    pub fn fatal(topic: &'static str, error: impl Display) -> Self {
        let message = error.to_string();
        let (seen, fix) = message.split_once("; ").unzip();
        Self {
            severity: Severity::Fatal,
            fix: fix.map(str::to_owned),
            ..Self::fine(topic, seen.unwrap_or(&message))
        }
    }

    /// From such an error that does not stop the node.
    pub fn warning(topic: &'static str, error: impl Display) -> Self {
        Self {
            severity: Severity::Warning,
            ..Self::fatal(topic, error)
        }
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let severity = match self.severity {
            Severity::Fine => "ok",
            Severity::Warning => "warn",
            Severity::Fatal => "FAIL",
        };
        writeln!(f, "{severity:<4}  {:<13}  {}", self.topic, self.seen)?;
        (self.fix.iter()).try_for_each(|fix| writeln!(f, "{:21}fix: {fix}", ""))
    }
}

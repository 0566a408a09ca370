//! The measurements.

mod stall;
mod state;
mod typed;
mod watchers;
mod writes;

use std::fmt;

use clap::ValueEnum;

use crate::options::Options;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Row {
    /// Memory, restarts and a takeover, with a large state on redb
    State,
    /// Writes to redb through Baton, over those to bare stores
    Writes,
    /// Changes of coordinator while `apply` sleeps
    Stall,
    /// Typed commands, over raw bytes
    Typed,
    /// The time from a write's acknowledgement to its event's delivery
    Watchers,
}

impl Row {
    /// Prints its figures, once the runs behind them have proved correct.
    pub fn run(self, options: &Options) -> anyhow::Result<()> {
        match self {
            Self::State => state::run(options),
            Self::Writes => writes::run(options),
            Self::Stall => stall::run(options),
            Self::Typed => typed::run(options),
            Self::Watchers => watchers::run(options),
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

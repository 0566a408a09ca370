//! The command line.

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use baton_engine::ConfigError;
use clap::{Parser, Subcommand};

use crate::arguments::{Misuse, parse_time};
use crate::{compare, demo, experiment, interrupt, run, verify};

/// Load, faults and checks for Baton.
#[derive(Debug, Parser)]
#[command(name = "baton-loadgen", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Start a cluster, load it, replace its coordinator, and show what clients saw
    Demo(demo::Options),
    /// Measure what clients feel of faults and coordinator changes, and write a report
    Experiment(experiment::Options),
    /// Load a running cluster
    Run(run::Options),
    /// Do random faults to a cluster of real processes, and check what clients saw
    Verify(verify::Options),
    /// Measure Baton and its peers in one run
    Compare(compare::Options),
    /// Keep one core busy for a time, as an experiment's neighbour
    #[command(hide = true)]
    Spin {
        #[arg(value_parser = parse_time)]
        time: Duration,
    },
    /// The `baton` command, by which a testbed runs its nodes without a second binary
    #[command(hide = true, disable_help_flag = true)]
    Baton {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
}

/// Runs this process's command line.
pub fn main() -> ExitCode {
    match Arguments::parse().command {
        Command::Demo(options) => execute(|| demo::main(&options)),
        Command::Experiment(options) => execute(|| experiment::main(&options)),
        Command::Run(options) => execute(|| run::main(&options)),
        Command::Verify(options) => execute(|| verify::main(&options)),
        Command::Compare(options) => execute(|| compare::main(&options)),
        Command::Spin { time } => execute(|| experiment::spin(time)),
        Command::Baton { arguments } => {
            baton_engine::server::main(["baton".into()].into_iter().chain(arguments))
        }
    }
}

pub(crate) fn execute(command: impl FnOnce() -> Result<()>) -> ExitCode {
    let installed = interrupt::install().map_err(anyhow::Error::from);
    let Err(error) = installed.and_then(|()| command()) else {
        return ExitCode::SUCCESS;
    };
    let _ = writeln!(io::stderr(), "baton-loadgen: {error:#}");
    ExitCode::from(if is_misuse(&error) { 2 } else { 1 })
}

pub(crate) fn is_misuse(error: &anyhow::Error) -> bool {
    error.is::<Misuse>() || error.is::<ConfigError>()
}

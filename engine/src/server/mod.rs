//! The `baton` command: nodes that run the bundled table, and their administration.
//!
//! It is public only so that Baton's own binaries can call it.

mod arguments;
mod backup;
mod dev;
mod doctor;
mod inspect;
mod logging;
mod member;
mod output;
mod redis;
mod restore;
mod serve;
mod status;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use baton_client::{Admin, AdminError};
use baton_tuning::{Budget, Cluster, ConfigError, Detector, NodeId, ShardId};
use clap::Parser;
use signal_hook::consts::SIGXFSZ;

use self::arguments::{Arguments, Command};
use self::output::print;
use crate::error::{Failure, NodeError, NodeErrorKind};
use crate::node::Node;

/// Runs the command line `arguments`, of which the first is the program's name.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let Arguments {
        command,
        log,
        log_format,
    } = Arguments::parse_from(arguments);
    let is_dev = matches!(command, Command::Dev { .. });
    let level = log.unwrap_or(if is_dev {
        tracing::Level::ERROR
    } else {
        tracing::Level::INFO
    });
    let log = logging::start(level, log_format);
    let result = run(command);
    drop(log);
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            _ = writeln!(io::stderr(), "baton: {error}");
            ExitCode::from(if is_misuse(&error) { 2 } else { 1 })
        }
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    // Under `ulimit -f`, this signal would end the process before it could name the file.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    match command {
        Command::Dev { nodes, dir } => dev::run(nodes, dir),
        Command::Init { file, node } => {
            let cluster = file.load()?;
            Node::format(&cluster, node)?;
            print(format_args!(
                "formatted {} for node {node}\n",
                cluster.node(node)?.data.display()
            ))
        }
        Command::Serve { file, node } => serve::run(&file.load()?, node),
        Command::Status { file, json, watch } => {
            let format = if json {
                status::Format::Json
            } else {
                status::Format::Table
            };
            let show = if watch { status::watch } else { status::run };
            show(&file.load()?, format)
        }
        Command::Budget { file, budget, node } => set_budget(&file.load()?, budget, node),
        Command::Transfer { file, to, shard } => transfer(&file.load()?, to, shard),
        Command::Member(command) => member::run(command),
        Command::Backup { file, to } => backup::run(&file.load()?, &to),
        Command::Restore {
            file,
            node,
            from,
            accept_gaps,
        } => {
            let gaps = if accept_gaps {
                restore::Gaps::Accept
            } else {
                restore::Gaps::Refuse
            };
            restore::run(&file.load()?, node, &from, gaps)
        }
        Command::Inspect { dir, json } => inspect::run(&dir, json),
        Command::Doctor { config, node } => match config.zip(node) {
            Some((file, node)) => doctor::run(&Cluster::load(file)?, node),
            None => doctor::run_without_file(),
        },
    }
}

fn transfer(cluster: &Cluster, to: NodeId, shard: Option<ShardId>) -> anyhow::Result<()> {
    Admin::new(cluster).transfer(to, shard)?;
    let detector = cluster.settings.election.detector;
    if detector != Detector::Balanced {
        tracing::warn!("the {detector} detector gives the shards back to the node that it prefers");
    }
    match shard {
        Some(shard) => print(format_args!("node {to} coordinates shard {shard}\n")),
        None => print(format_args!("node {to} coordinates all shards\n")),
    }
}

fn set_budget(cluster: &Cluster, budget: Budget, node: Option<NodeId>) -> anyhow::Result<()> {
    let mut failures = Vec::new();
    for node in baton_client::internal::set_budget(&Admin::new(cluster), node, budget)? {
        match node.shards {
            Ok(_) => print(format_args!("node {} recovers at {budget}\n", node.id))?,
            Err(error) => failures.push(error.to_string()),
        }
    }
    anyhow::ensure!(
        failures.is_empty(),
        "not every budget has changed: {}",
        failures.join("; ")
    );
    Ok(())
}

/// Whether the fault is in the command line or the cluster file.
fn is_misuse(error: &anyhow::Error) -> bool {
    let kind =
        (error.downcast_ref().map(NodeError::kind)).or(error.downcast_ref().map(Failure::kind));
    error.is::<ConfigError>()
        || error.is::<dev::OtherSize>()
        || kind == Some(NodeErrorKind::Config)
        || matches!(
            error.downcast_ref(),
            Some(AdminError::NoSuchNode(_) | AdminError::NoSuchShard { .. })
        )
}

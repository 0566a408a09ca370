//! Carrying out a command, and the few that are only a call and a line of output.

use std::sync::Arc;

use baton_client::{Admin, AdminError};
use baton_tuning::{Budget, Cluster, ConfigError, Detector, NodeId, ShardId, Skip};
use signal_hook::consts::SIGXFSZ;

use super::arguments::{Command, NodeArguments, SkipArguments};
use super::commands::OnStart;
use super::output::print;
use super::program::{NoRedis, Program};
use super::{backup, dev, doctor, dump, inspect, member, restore, serve, status};
use crate::error::{Failure, NodeError, NodeErrorKind};
use crate::node::Node;
use crate::tools::{ToolError, ToolErrorKind};

pub(super) fn run(
    program: &Program,
    on_start: &mut OnStart,
    command: Command,
) -> anyhow::Result<()> {
    // Under `ulimit -f`, this signal would end the process before it could name the file.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    program.application.check()?;
    match command {
        Command::Dev { nodes, dir } => dev::run(program, on_start, nodes, dir),
        Command::Init(NodeArguments { file, node }) => {
            let cluster = file.load()?;
            Node::format(&cluster, node)?;
            let data = cluster.node(node)?.data.display();
            print(format_args!("formatted {data} for node {node}\n"))
        }
        Command::Serve(NodeArguments { file, node }) => {
            serve::run(program, on_start, &file.load()?, node)
        }
        Command::Status { file, json, watch } => {
            let show = if watch { status::watch } else { status::run };
            show(program, &file.load()?, json)
        }
        Command::Budget { file, budget, node } => set_budget(&file.load()?, budget, node),
        Command::Transfer { file, to, shard } => transfer(&file.load()?, to, shard),
        Command::Rebuild { target, shard } => rebuild(&target.file.load()?, target.node, shard),
        Command::Member(command) => member::run(program, command),
        Command::Backup { file, to } => backup::run(&file.load()?, &to),
        Command::Restore(arguments) => restore::run(program, &arguments),
        Command::Inspect { dir, json } => inspect::run(&dir, json),
        Command::Dump(arguments) => dump::run(&arguments),
        Command::Skip(arguments) => skip(&arguments),
        Command::Doctor { config, node } => match config.zip(node) {
            Some((file, node)) => doctor::run(program, &Cluster::load(file)?, node),
            None => doctor::run_without_file(program),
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

fn rebuild(cluster: &Cluster, node: NodeId, shard: Option<ShardId>) -> anyhow::Result<()> {
    let rebuilt = Admin::new(cluster).rebuild(node, shard)?;
    if rebuilt.is_empty() {
        return print(format_args!(
            "node {node} has no shard that is known to have diverged\n"
        ));
    }
    let report = |shard| {
        print(format_args!(
            "node {node} has rebuilt shard {shard} from a peer\n"
        ))
    };
    rebuilt.into_iter().try_for_each(report)
}

fn set_budget(cluster: &Cluster, budget: Budget, node: Option<NodeId>) -> anyhow::Result<()> {
    let mut failures = Vec::new();
    for node in Admin::new(cluster).set_budget(node, budget)? {
        match node.shards {
            Ok(_) => print(format_args!("node {} recovers at {budget}\n", node.id))?,
            Err(error) => failures.push(error.to_string()),
        }
    }
    if !failures.is_empty() {
        anyhow::bail!("not every budget has changed: {}", failures.join("; "));
    }
    Ok(())
}

fn skip(arguments: &SkipArguments) -> anyhow::Result<()> {
    let &SkipArguments {
        shard,
        slot,
        command,
        checksum,
        ..
    } = arguments;
    let file = &arguments.file.config;
    let is_new = baton_tuning::append_skip(file, Skip::new(shard, slot, command, checksum))?;
    let when = if is_new { "now" } else { "already" };
    print(format_args!(
        "{} {when} skips command {command} of slot {slot} on shard {shard}\n\
         give this file to every node, and then restart them all\n",
        file.display()
    ))
}

/// Whether the fault is in the command line or the cluster file.
pub(super) fn is_misuse(error: &anyhow::Error) -> bool {
    let kind =
        (error.downcast_ref().map(NodeError::kind)).or(error.downcast_ref().map(Failure::kind));
    use AdminError::{NoSuchNode, NoSuchShard};
    let admin = error.downcast_ref();
    error.is::<ConfigError>()
        || error.is::<dev::OtherSize>()
        || error.is::<NoRedis>()
        || error.is::<dump::BadSelection>()
        || error.downcast_ref().map(ToolError::kind) == Some(ToolErrorKind::Config)
        || kind == Some(NodeErrorKind::Config)
        || matches!(admin, Some(NoSuchNode(_) | NoSuchShard { .. }))
}

//! The command line.

use std::path::PathBuf;

use baton_tuning::{Budget, Cluster, ConfigError, NodeId, ShardId};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueEnum};

/// A replicated, durable table whose coordinator changes do not stop it.
#[derive(Debug, Parser)]
#[command(name = "baton", version)]
pub(super) struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// What to log to standard error: error, warn, info or debug.
    #[arg(long, global = true, value_name = "LEVEL")]
    pub log: Option<tracing::Level>,
    /// How to write the log.
    #[arg(long, global = true, value_enum, default_value_t)]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, ValueEnum)]
pub(super) enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Run a local cluster until Ctrl-C.
    Dev {
        /// How many nodes [default: 3].
        #[arg(long, value_parser = PossibleValuesParser::new(["1", "3", "5", "7"]).try_map(|n| n.parse::<u16>()))]
        nodes: Option<u16>,
        /// Keep the cluster here, to be started again. Without it, the data goes at exit.
        #[arg(long)]
        dir: Option<PathBuf>,
    },
    /// Format a founding node's data directory, once.
    Init(NodeArguments),
    /// Run a node. SIGTERM or Ctrl-C hands its shards over and stops it.
    Serve(NodeArguments),
    /// Show every node and shard.
    Status {
        #[command(flatten)]
        file: ClusterFile,
        /// Print JSON.
        #[arg(long)]
        json: bool,
        /// Show it again every second, until Ctrl-C.
        #[arg(long)]
        watch: bool,
    },
    /// Change the recovery budget of running nodes, until they restart.
    Budget {
        #[command(flatten)]
        file: ClusterFile,
        /// Such as 64MiB/s, or unlimited.
        budget: Budget,
        /// Only this node. A transfer runs at the lower budget of its two ends.
        #[arg(long, value_name = "ID")]
        node: Option<NodeId>,
    },
    /// Change who the members are, on all shards. If it is interrupted, run it again.
    #[command(subcommand)]
    Member(MemberCommand),
    /// Make a node the coordinator, however far it lags.
    Transfer {
        #[command(flatten)]
        file: ClusterFile,
        /// The node that is to coordinate.
        #[arg(long, value_name = "ID")]
        to: NodeId,
        /// Only this shard.
        #[arg(long, value_name = "N")]
        shard: Option<ShardId>,
    },
    /// Replace a node's diverged state by a peer's, and lift its fence.
    Rebuild {
        #[command(flatten)]
        target: NodeArguments,
        /// This shard, whether or not it is known to have diverged.
        #[arg(long, value_name = "N")]
        shard: Option<ShardId>,
    },
    /// Copy a running cluster's state, with every write acknowledged so far.
    Backup {
        #[command(flatten)]
        file: ClusterFile,
        /// A directory that does not exist yet.
        #[arg(long, value_name = "PATH")]
        to: PathBuf,
    },
    /// In place of `init`: format a founding node of a new cluster from a backup.
    Restore(RestoreArguments),
    /// Check and describe a backup or a stopped node's data directory, without changing it.
    Inspect {
        /// The backup or data directory.
        dir: PathBuf,
        /// Print JSON.
        #[arg(long)]
        json: bool,
    },
    /// Print the log of a stopped node's data directory, without changing it.
    Dump(DumpArguments),
    /// Add to the cluster file a command that no replica is to apply, because it stops them all.
    Skip(SkipArguments),
    /// Check this host, and print the settings in effect.
    Doctor {
        /// The cluster file.
        #[arg(long, value_name = "FILE", requires = "node")]
        config: Option<PathBuf>,
        /// The node that is to run on this host.
        #[arg(long, value_name = "ID", requires = "config")]
        node: Option<NodeId>,
    },
}

#[derive(Debug, Subcommand)]
pub(super) enum MemberCommand {
    /// On a new node's host: format its empty data directory, and add it.
    Add {
        #[command(flatten)]
        member: MemberArguments,
        /// It gets the log and serves clients, and never votes.
        #[arg(long)]
        read_replica: bool,
    },
    /// Take a node out of the cluster, whether it is running or not.
    Remove(MemberArguments),
    /// On the node's host: format its empty data directory, and retire its old disk.
    Replace(MemberArguments),
    /// Tell the cluster the address that the file now gives for a node.
    Move(MemberArguments),
}

#[derive(Debug, Args)]
pub(super) struct NodeArguments {
    #[command(flatten)]
    pub file: ClusterFile,
    /// The node's id in the cluster file.
    #[arg(long, value_name = "ID")]
    pub node: NodeId,
}

#[derive(Debug, Args)]
pub(super) struct RestoreArguments {
    #[command(flatten)]
    pub target: NodeArguments,
    /// A backup or, if a quorum is gone for good, a stopped survivor's data directory.
    #[arg(long, value_name = "PATH")]
    pub from: PathBuf,
    /// Take a survivor that lacks decided writes, and lose all from its first gap on.
    #[arg(long)]
    pub accept_gaps: bool,
}

#[derive(Debug, Args)]
pub(super) struct DumpArguments {
    /// The data directory.
    pub dir: PathBuf,
    /// Only this shard.
    #[arg(long, value_name = "N")]
    pub shard: Option<ShardId>,
    /// Only this slot.
    #[arg(long, value_name = "SLOT", conflicts_with_all = ["from", "to"])]
    pub slot: Option<u64>,
    /// The first slot to print.
    #[arg(long, value_name = "SLOT")]
    pub from: Option<u64>,
    /// The last slot to print.
    #[arg(long, value_name = "SLOT")]
    pub to: Option<u64>,
    /// Print JSON.
    #[arg(long)]
    pub json: bool,
}

#[derive(Debug, Args)]
pub(super) struct SkipArguments {
    #[command(flatten)]
    pub file: ClusterFile,
    /// The command's shard.
    #[arg(long, value_name = "N")]
    pub shard: ShardId,
    /// Its slot.
    #[arg(long)]
    pub slot: u64,
    /// Its place among the slot's commands, from 0.
    #[arg(long, value_name = "INDEX")]
    pub command: u32,
    /// Its CRC-32, as the node's log and `dump` give it.
    #[arg(long, value_name = "CRC")]
    pub checksum: u32,
}

#[derive(Debug, Args)]
pub(super) struct MemberArguments {
    #[command(flatten)]
    pub file: ClusterFile,
    /// The node's id.
    #[arg(long, value_name = "ID")]
    pub node: NodeId,
}

#[derive(Debug, Args)]
pub(super) struct ClusterFile {
    /// The cluster file.
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
}

impl ClusterFile {
    pub fn load(&self) -> Result<Cluster, ConfigError> {
        Cluster::load(&self.config)
    }
}

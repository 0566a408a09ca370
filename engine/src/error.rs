//! Why a node does not start, or stops.

use std::any::Any;
use std::io;
use std::path::PathBuf;

use baton_core::protocol::StopReason;
use baton_core::{Fault, MachineFailure};
use baton_tuning::{ConfigError, HostError, ShardId, Skip};

use crate::founding::FoundingError;
use crate::runtime::TooFewDescriptors;
use crate::security::SecurityError;
use crate::storage::{Damage, StorageError};

/// Why a node does not start, or has stopped. Its message names the remedy.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct NodeError(Box<Failure>);

/// What a [`NodeError`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum NodeErrorKind {
    /// The cluster file does not fit this node or this host.
    Config,
    /// A secret or certificate cannot be used, or the node would be open to the network.
    Security,
    /// The data directory holds no node.
    Unformatted,
    /// Formatting would destroy a node.
    AlreadyFormatted,
    /// Another node is running on the data directory.
    InUse,
    /// Anything else about the data directory, its logs or its snapshots.
    Storage,
    /// The other nodes do not know this one by this disk, so it must not vote.
    Identity,
    /// An address cannot be listened on.
    Network,
    /// The system refused io_uring, a core, a thread or another resource.
    Host,
    /// A thread panicked, in Baton or in the state machine.
    Panicked,
    /// The state machine cannot be made, has returned an error, or is not the one that the data is of.
    Machine,
}

impl NodeError {
    pub(crate) fn new(failure: impl Into<Failure>) -> Self {
        Self(Box::new(failure.into()))
    }

    /// What it is about.
    pub fn kind(&self) -> NodeErrorKind {
        self.0.kind()
    }
}

/// What a [`NodeError`] holds.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Security(#[from] SecurityError),
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// The write-ahead log. Nothing is acknowledged after its first failure.
    #[error(transparent)]
    Log(#[from] baton_wal::Error),
    /// The kernel does not let this process use io_uring.
    #[error(transparent)]
    NoIoUring(baton_wal::Error),
    /// The founders do not agree on who they are.
    #[error(transparent)]
    Founding(#[from] FoundingError),
    /// The node's address cannot be listened on.
    #[error(transparent)]
    Network(#[from] baton_netio::Error),
    /// A thread cannot be pinned, or given its priority.
    #[error(transparent)]
    Host(#[from] HostError),
    #[error(transparent)]
    Descriptors(#[from] TooFewDescriptors),
    #[error(
        "cannot start an executor: {0}. Each thread needs about 512 KiB of locked memory \
         (`ulimit -l`, counted over all of the user's processes) and 16 open files (`ulimit -n`)"
    )]
    Executor(io::Error),
    /// An even number of nodes survives no more failures than one node fewer.
    #[error(
        "a cluster is founded with 1, 3, 5 or 7 nodes, and the file has {nodes}; `baton member add` adds a node to a running cluster"
    )]
    EvenFounders { nodes: usize },
    #[error("cannot run shard {shard}: {reason}")]
    Replica { shard: ShardId, reason: StopReason },
    #[error("cannot run shard {shard}: {reason}. The cause: {damage}")]
    Unrepairable {
        shard: ShardId,
        reason: StopReason,
        damage: Damage,
    },
    #[error("no state machine has been given; call `machine` or `application` before `start`")]
    NoMachine,

    #[error("the state machine {name:?} cannot be used: {flaw}")]
    Schema {
        name: &'static str,
        flaw: &'static str,
    },

    #[error(
        "cannot open the state machine of shard {shard}: it {fault}. Only if its store is \
         damaged or another's, move {dir:?} away, and the node fetches a peer's state"
    )]
    MachineNotOpened {
        shard: ShardId,
        dir: PathBuf,
        fault: Fault,
    },

    #[error("shard {shard} has stopped on this node: {failure}. {}", remedy(skip))]
    Machine {
        shard: ShardId,
        failure: MachineFailure,
        skip: Option<Skip>,
    },

    #[error("the thread {thread} panicked, so the node has stopped: {message:?}")]
    Panicked { thread: String, message: String },
    #[error("the system refused a resource: {0}. Check `ulimit -n` and `ulimit -u`")]
    System(#[from] io::Error),
}

fn remedy(skip: &Option<Skip>) -> String {
    let restart = "Mend the cause, and restart the node";
    let Some(Skip {
        shard,
        slot,
        command,
        checksum,
        ..
    }) = skip
    else {
        return restart.to_owned();
    };
    format!(
        "{restart}. `dump --shard {shard} --slot {slot}` shows the command. If every replica fails on it, \
         `skip --shard {shard} --slot {slot} --command {command} --checksum {checksum}` has them pass over it"
    )
}

impl Failure {
    pub fn panicked(thread: String, payload: &(dyn Any + Send)) -> Self {
        let message = Fault::text_of(payload).to_owned();
        Self::Panicked { thread, message }
    }

    /// A replica does not start, from files with this `damage`.
    pub fn not_started(shard: ShardId, reason: StopReason, damage: Vec<Damage>) -> Self {
        match damage.into_iter().next() {
            Some(damage) => Self::Unrepairable {
                shard,
                reason,
                damage,
            },
            None => Self::Replica { shard, reason },
        }
    }

    pub fn kind(&self) -> NodeErrorKind {
        match self {
            Self::Config(_) | Self::EvenFounders { .. } | Self::NoMachine | Self::Schema { .. } => {
                NodeErrorKind::Config
            }
            Self::Security(_) => NodeErrorKind::Security,
            Self::Storage(error) | Self::Founding(FoundingError::Storage(error)) => match error {
                StorageError::Config(_) | StorageError::Pinned => NodeErrorKind::Config,
                StorageError::Unformatted { .. } => NodeErrorKind::Unformatted,
                StorageError::AlreadyFormatted { .. } => NodeErrorKind::AlreadyFormatted,
                StorageError::WrongMachine(_) | StorageError::WrongLayout(_) => {
                    NodeErrorKind::Machine
                }
                StorageError::InUse { .. } => NodeErrorKind::InUse,
                _ => NodeErrorKind::Storage,
            },
            Self::Log(_) | Self::Replica { .. } | Self::Unrepairable { .. } => {
                NodeErrorKind::Storage
            }
            Self::Founding(FoundingError::Thread(_))
            | Self::NoIoUring(_)
            | Self::Host(_)
            | Self::Descriptors(_)
            | Self::Executor(_)
            | Self::System(_) => NodeErrorKind::Host,
            Self::Founding(_) => NodeErrorKind::Identity,
            Self::Network(_) => NodeErrorKind::Network,
            Self::Panicked { .. } => NodeErrorKind::Panicked,
            Self::MachineNotOpened { fault, .. }
            | Self::Machine {
                failure: MachineFailure { fault, .. },
                ..
            } => match fault.is_panic {
                true => NodeErrorKind::Panicked,
                false => NodeErrorKind::Machine,
            },
        }
    }
}

//! Why a tool fails.

use std::path::PathBuf;

use baton_client::AdminError;
use baton_client::internal::{BackupError, ChangeError};
use baton_core::Slot;
use baton_tuning::{ConfigError, ShardId};

use crate::error::{Failure, NodeErrorKind};
use crate::storage::StorageError;

/// Why a call of [`Tools`](super::Tools) has failed. Its message names the remedy.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct ToolError(Box<Cause>);

/// What a [`ToolError`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ToolErrorKind {
    /// The cluster's description or the application does not fit the call.
    Config,
    /// No node answers or accepts this caller, or none can give a shard's state.
    Unavailable,
    /// The cluster refuses the change of members.
    Refused,
    /// A shard has not made the change in time. The same call again finishes it.
    Unfinished,
    /// The cluster or the data is of another state machine, or of a later version of this one.
    WrongMachine,
    /// The state machine cannot be made, or fails on the survivor's log.
    Machine,
    /// The survivor lacks decided writes. See [`RestoreFrom::accept_gaps`](super::RestoreFrom::accept_gaps).
    Gaps,
    /// Anything else about a data directory or a backup.
    Storage,
}

impl ToolError {
    pub(super) fn new(cause: Cause) -> Self {
        Self(Box::new(cause))
    }

    /// What it is about.
    pub fn kind(&self) -> ToolErrorKind {
        self.0.kind()
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Node(#[from] Failure),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(transparent)]
    Log(#[from] baton_wal::Error),
    #[error(transparent)]
    Change(#[from] ChangeError),
    #[error(transparent)]
    Backup(#[from] BackupError),
    #[error("a node joins with an empty data directory: {0}")]
    NotEmpty(StorageError),
    #[error(
        "the cluster runs the state machine {found:?}, and this program has {own:?}; check the \
         cluster file, or use that application's own binary"
    )]
    OtherCluster { found: String, own: &'static str },
    #[error("{path:?} cannot be restored by this program: {cause}")]
    OtherState {
        path: PathBuf,
        cause: std::io::Error,
    },
    #[error(
        "{path:?} is of a state machine without a name, and this program has {own:?}; use the \
         application's own binary"
    )]
    Nameless { path: PathBuf, own: &'static str },
    #[error(
        "{path:?} does not name its state machine, and shard {shard} has a command that is not the \
         bundled table's; use the application's own binary. If it is a table's after all, start \
         the node on it once, which puts that on record"
    )]
    ForeignCommand { path: PathBuf, shard: ShardId },
    #[error("cannot open {path:?}: {cause}")]
    NoSource {
        path: PathBuf,
        cause: std::io::Error,
    },
    #[error("{0:?} is the directory to be formatted; move it aside, and restore from there")]
    SourceIsTarget(PathBuf),
    #[error("{0:?} is neither a backup nor a node's data directory")]
    NotASource(PathBuf),
    #[error("{0:?} has never been part of a running cluster; restore from a backup")]
    NeverFounded(PathBuf),
    #[error(
        "{path:?} has lost the snapshot or the store of shard {shard}; use another survivor, or a backup"
    )]
    StateLost { path: PathBuf, shard: ShardId },
    #[error(
        "the state machine keeps its store outside `ShardInfo::dir`, so the survivor's cannot be \
         copied; restore from a backup"
    )]
    StoreElsewhere,
    #[error("{0:?} has changed while it was read")]
    Changed(PathBuf),
    #[error(
        "{path:?} has diverged from the majority on shard {shard}; use another survivor, or a backup"
    )]
    Diverged { path: PathBuf, shard: ShardId },
    #[error(
        "{path:?} has lost the end of shard {shard}'s log, with any number of writes. Use another \
         survivor, or a backup; if there is none, add --accept-gaps"
    )]
    EndLost { path: PathBuf, shard: ShardId },
    #[error(
        "{path:?} holds shard {shard} only below slot {end}, and all below {decided} was decided: \
         the writes between would be lost. Use a survivor for which `baton inspect` shows no \
         gap, or a backup; if there is none, add --accept-gaps"
    )]
    Gap {
        path: PathBuf,
        shard: ShardId,
        end: Slot,
        decided: Slot,
    },
}

impl Cause {
    fn kind(&self) -> ToolErrorKind {
        use AdminError::{NoSuchNode, NoSuchShard};
        use ToolErrorKind::*;
        use baton_core::protocol::StopReason::VersionTooHigh;
        match self {
            Self::Config(_) => Config,
            Self::Node(Failure::Replica {
                reason: VersionTooHigh { .. },
                ..
            }) => WrongMachine,
            Self::Node(failure) => match failure.kind() {
                NodeErrorKind::Config => Config,
                NodeErrorKind::Machine | NodeErrorKind::Panicked => Machine,
                _ => Storage,
            },
            Self::Storage(StorageError::WrongMachine(_))
            | Self::NotEmpty(StorageError::WrongMachine(_))
            | Self::OtherCluster { .. }
            | Self::OtherState { .. }
            | Self::Nameless { .. }
            | Self::ForeignCommand { .. } => WrongMachine,
            Self::Change(ChangeError::Refused { .. }) => Refused,
            Self::Change(ChangeError::Unfinished { .. }) => Unfinished,
            Self::Change(ChangeError::Admin(NoSuchNode(_) | NoSuchShard { .. })) => Config,
            Self::Change(_) | Self::Backup(BackupError::NoDonor { .. }) => Unavailable,
            Self::StoreElsewhere => Machine,
            Self::EndLost { .. } | Self::Gap { .. } => Gaps,
            _ => Storage,
        }
    }
}

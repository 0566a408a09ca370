//! What can be wrong with a data directory.

use std::io;
use std::path::{Path, PathBuf};

use baton_core::Slot;
use baton_tuning::{ConfigError, NodeId};
use rustix::io::Errno;

/// `found` is what the disk says, and `wanted` what the cluster file or the command line does.
#[derive(Debug)]
pub(crate) struct Mismatch<T> {
    path: PathBuf,
    found: T,
    wanted: T,
}

impl<T: PartialEq> Mismatch<T> {
    pub fn check(path: &Path, found: T, wanted: T) -> Result<(), Self> {
        if found == wanted {
            return Ok(());
        }
        let path = path.to_owned();
        Err(Self {
            path,
            found,
            wanted,
        })
    }
}

/// A failure of a data directory, or of a file in it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StorageError {
    /// The cluster file does not have the node.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A shard's log could not be made.
    #[error(transparent)]
    Wal(#[from] baton_wal::Error),
    #[error("cannot {action} {path:?}: {cause}; {}", remedy(cause))]
    Io {
        action: &'static str,
        path: PathBuf,
        cause: io::Error,
    },
    #[error(
        "{path:?} is not formatted; to found a new cluster, run `baton init` for each of its \
         nodes. If this node of an existing cluster has lost its disk, it must be replaced and \
         not formatted again: put the old directory back, or run `baton member replace`"
    )]
    Unformatted { path: PathBuf },
    #[error("{path:?} is already formatted; start the node, or give it another `data` directory")]
    AlreadyFormatted { path: PathBuf },
    #[error(
        "the cluster file sets `healing.rejoin_cluster`, so its cluster exists already. Start the \
         node, or remove that setting to found a new cluster"
    )]
    Pinned,
    #[error("{path:?} is not one of Baton's files; give the node an empty `data` directory")]
    ForeignFile { path: PathBuf },
    #[error(
        "{path:?} holds a node's data but no `identity` file, and was left as it is; put that \
         file back, or empty the directory and run `baton member replace`"
    )]
    IdentityLost { path: PathBuf },
    #[error("{path:?} holds an unfinished restore; run `baton restore` again, or empty it")]
    RestoreUnfinished { path: PathBuf },
    #[error("{path:?} exists, and was left as it is; give the backup a new path")]
    BackupExists { path: PathBuf },
    #[error("{path:?} is an unfinished backup: it has no manifest. Use another, or copy it again")]
    BackupUnfinished { path: PathBuf },
    #[error("the backup is damaged in {path:?}: {fault}. Use another, or copy it again")]
    DamagedBackup { path: PathBuf, fault: String },
    #[error("{path:?} is in use by another process; stop it, or check this node's `data` setting")]
    InUse { path: PathBuf },
    #[error("{path:?} was opened for inspection and cannot be changed; start the node instead")]
    ReadOnly { path: PathBuf },
    #[error(
        "{:?} belongs to cluster {:?}, not {:?}; check `name` and `data` in the cluster file",
        .0.path, .0.found, .0.wanted
    )]
    WrongCluster(Mismatch<String>),

    #[error(
        "{:?} is of the state machine {:?}, and this program has {:?}; use the application's own binary",
        .0.path, .0.found, .0.wanted
    )]
    WrongMachine(Mismatch<String>),
    #[error(
        "{:?} holds archived commands of {} bytes aligned to {}, which this build could not read: its own \
         have {} bytes aligned to {}. Put the fields of the new commands in a `Box`",
        .0.path, .0.found.size(), .0.found.align(), .0.wanted.size(), .0.wanted.align()
    )]
    WrongLayout(Mismatch<std::alloc::Layout>),
    #[error(
        "{:?} belongs to node {}, not node {}; check the node's id and its `data` setting",
        .0.path, .0.found, .0.wanted
    )]
    WrongNode(Mismatch<NodeId>),
    #[error(
        "{:?} has {found} shards and the cluster file asks for {}; the count is fixed when a \
         cluster is made, so set `shards = {found}`",
        .0.path, .0.wanted, found = .0.found
    )]
    WrongShards(Mismatch<u16>),
    #[error(
        "{:?} was formatted for nodes {} and the cluster file lists {}; editing the file cannot \
         change the members, so list the original nodes",
        .0.path, list(&.0.found), list(&.0.wanted)
    )]
    WrongNodes(Mismatch<Vec<NodeId>>),
    #[error(
        "{path:?} is damaged; put back a copy of this file, or empty the directory and run \
         `baton member replace`. Do not run `baton init` again"
    )]
    DamagedIdentity { path: PathBuf },
    #[error("{path:?} is damaged or missing; the node writes it anew from its other copy")]
    DamagedIdentityCopy { path: PathBuf },
    #[error(
        "`identity` and `identity.copy` in {path:?} are of different disks, and were left as they \
         are; delete the one that was put there from elsewhere"
    )]
    IdentitiesDiffer { path: PathBuf },
    #[error(
        "{path:?} has format version {found} and this release reads {supported}; run the release \
         that wrote it, or a later one"
    )]
    UnknownVersion {
        path: PathBuf,
        found: u16,
        supported: u16,
    },
    #[error(
        "snapshot {path:?} is damaged at offset {offset}; check the disk. The node writes \
         another, or fetches a peer's; with no peer, put back a copy of the file"
    )]
    DamagedSnapshot {
        path: PathBuf,
        /// Where the first part that failed begins.
        offset: u64,
    },
    #[error(
        "snapshot {path:?} is of another shard, slot or transfer than expected; if it was copied \
         or renamed by hand, undo that"
    )]
    WrongSnapshot { path: PathBuf },
    #[error("the snapshot below slot {slot} is missing from {path:?}")]
    SnapshotMissing { path: PathBuf, slot: Slot },
    #[error("the state machine failed to write snapshot {path:?}: {cause}; the last one stands")]
    Save { path: PathBuf, cause: io::Error },
    #[error(
        "snapshot {path:?} is sound, but cannot be restored: {cause}; run the state machine and \
         the release that wrote it"
    )]
    Restore { path: PathBuf, cause: io::Error },
}

impl StorageError {
    /// Whether a snapshot file does not hold what its name says.
    pub fn is_snapshot_damage(&self) -> bool {
        matches!(
            self,
            Self::DamagedSnapshot { .. } | Self::WrongSnapshot { .. }
        )
    }
}

/// Names the action and the file of a failed call.
pub(super) trait Doing<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T, StorageError>;
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T, StorageError> {
        self.map_err(|cause| StorageError::Io {
            action,
            path: path.to_owned(),
            cause,
        })
    }
}

fn remedy(cause: &io::Error) -> &'static str {
    use io::ErrorKind::*;
    if let Some(Errno::MFILE | Errno::NFILE) = Errno::from_io_error(cause) {
        return "raise the limit on open files (`ulimit -n 65536`, or LimitNOFILE=65536 under systemd)";
    }
    match cause.kind() {
        StorageFull | QuotaExceeded => "free some space on its disk",
        FileTooLarge => "raise the limit on file size (`ulimit -f`)",
        PermissionDenied => "run as the user who owns the data directory",
        ReadOnlyFilesystem => "mount its filesystem for writing",
        NotFound | NotADirectory | AlreadyExists => "check the node's `data` directory",
        _ => "check the disk and the kernel's log",
    }
}

/// Node ids as a message gives them: `1, 2, 3`.
pub(crate) fn list(nodes: &[NodeId]) -> String {
    let ids: Vec<_> = nodes.iter().map(NodeId::to_string).collect();
    ids.join(", ")
}

//! What can be wrong with a data directory.

use std::io;
use std::path::{Path, PathBuf};

use baton_tuning::{ConfigError, NodeId};
use rustix::io::Errno;

/// A failure of a data directory, or of a file in it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StorageError {
    /// The cluster file does not have the node.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A shard's log could not be made.
    #[error(transparent)]
    Wal(#[from] baton_wal::Error),
    /// The operating system refused a call.
    #[error("cannot {action} {path:?}: {cause}; {}", remedy(cause))]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// What the kernel said.
        cause: io::Error,
    },
    /// The directory is missing or holds no node.
    #[error(
        "{path:?} is not formatted; to found a new cluster, run `baton init` for each of its \
         nodes. If this node of an existing cluster has lost its disk, it must be replaced and \
         not formatted again: put the old directory back, or run `baton member replace`"
    )]
    Unformatted {
        /// The data directory.
        path: PathBuf,
    },
    /// Formatting would destroy a node.
    #[error(
        "{path:?} is already formatted; start the node with `baton serve`, or give it another \
         `data` directory"
    )]
    AlreadyFormatted {
        /// The data directory.
        path: PathBuf,
    },
    /// The directory to be formatted holds something that Baton did not put there.
    #[error("{path:?} is not one of Baton's files; give the node an empty `data` directory")]
    ForeignFile {
        /// The first such file.
        path: PathBuf,
    },
    /// The directory holds a log or a snapshot, and nothing that says whose.
    #[error(
        "{path:?} holds a node's data but no `identity` file, and was left as it is; put that \
         file back, or empty the directory and run `baton member replace`"
    )]
    IdentityLost {
        /// The data directory.
        path: PathBuf,
    },
    /// A restore into the directory failed or was interrupted.
    #[error("{path:?} holds an unfinished restore; run `baton restore` again, or empty it")]
    RestoreUnfinished {
        /// The data directory.
        path: PathBuf,
    },
    /// Something is there already where a backup was to be made.
    #[cfg(feature = "server")]
    #[error("{path:?} exists, and was left as it is; give the backup a new path")]
    BackupExists {
        /// The path.
        path: PathBuf,
    },
    /// A backup has no manifest.
    #[cfg(feature = "server")]
    #[error("{path:?} is an unfinished backup: it has no manifest. Use another, or copy it again")]
    BackupUnfinished {
        /// The backup's directory.
        path: PathBuf,
    },
    /// Part of a backup fails its checks.
    #[cfg(feature = "server")]
    #[error("the backup is damaged in {path:?}: {fault}. Use another, or copy it again")]
    DamagedBackup {
        /// The file or directory.
        path: PathBuf,
        /// What is wrong with it.
        fault: String,
    },
    /// The directory is locked.
    #[error("{path:?} is in use by another process; stop it, or check this node's `data` setting")]
    InUse {
        /// The data directory.
        path: PathBuf,
    },
    /// A directory that was opened for inspection was to be changed.
    #[error("{path:?} was opened for inspection and cannot be changed; start the node instead")]
    ReadOnly {
        /// The directory.
        path: PathBuf,
    },
    /// The directory was formatted for a cluster of another name.
    #[error(
        "{path:?} belongs to cluster {found:?}, not {wanted:?}; check `name` and `data` in the \
         cluster file"
    )]
    WrongCluster {
        /// The data directory.
        path: PathBuf,
        /// The name in the directory.
        found: String,
        /// The name in the cluster file.
        wanted: String,
    },
    /// The directory was formatted for another node.
    #[error(
        "{path:?} belongs to node {found}, not node {wanted}; check the node's id and its `data` \
         setting"
    )]
    WrongNode {
        /// The data directory.
        path: PathBuf,
        /// The node in the directory.
        found: NodeId,
        /// The node that was to start.
        wanted: NodeId,
    },
    /// The directory was formatted for another shard count.
    #[error(
        "{path:?} has {found} shards and the cluster file asks for {wanted}; the count is fixed \
         when a cluster is made, so set `shards = {found}`"
    )]
    WrongShards {
        /// The data directory.
        path: PathBuf,
        /// The count in the directory.
        found: u16,
        /// The count in the cluster file.
        wanted: u16,
    },
    /// The directory was formatted for another set of nodes.
    #[error(
        "{path:?} was formatted for nodes {} and the cluster file lists {}; editing the file \
         cannot change the members, so list the original nodes",
        list(found),
        list(wanted)
    )]
    WrongNodes {
        /// The data directory.
        path: PathBuf,
        /// The nodes in the directory.
        found: Vec<NodeId>,
        /// The nodes in the cluster file.
        wanted: Vec<NodeId>,
    },
    /// The identity file fails its checks.
    #[error(
        "{path:?} is damaged; put back a copy of this file, or empty the directory and run \
         `baton member replace`. Do not run `baton init` again"
    )]
    DamagedIdentity {
        /// The identity file.
        path: PathBuf,
    },
    /// A sound file has a format that this release does not know.
    #[error(
        "{path:?} has format version {found} and this release reads {supported}; run the release \
         that wrote it, or a later one"
    )]
    UnknownVersion {
        /// The file.
        path: PathBuf,
        /// The file's version.
        found: u16,
        /// The version that this release reads.
        supported: u16,
    },
    /// A snapshot fails its checks.
    #[error(
        "snapshot {path:?} is damaged at offset {offset}; check the disk, and let the node fetch \
         another from a peer. With no peer, put back a copy of the file"
    )]
    DamagedSnapshot {
        /// The snapshot file.
        path: PathBuf,
        /// Where the first part that failed begins.
        offset: u64,
    },
    /// A sound snapshot is not the one that was expected.
    #[error(
        "snapshot {path:?} is of another shard, slot or transfer than expected; if it was copied \
         or renamed by hand, undo that"
    )]
    WrongSnapshot {
        /// The snapshot file.
        path: PathBuf,
    },
    /// The state machine failed to write its state.
    #[error("the state machine failed to write snapshot {path:?}: {cause}; the last one stands")]
    Save {
        /// The snapshot that was to be made.
        path: PathBuf,
        /// What the state machine said.
        cause: io::Error,
    },
    /// The state machine refused a sound snapshot.
    #[error(
        "snapshot {path:?} is sound, but cannot be restored: {cause}; run the state machine and \
         the release that wrote it"
    )]
    Restore {
        /// The snapshot file.
        path: PathBuf,
        /// What the state machine said.
        cause: io::Error,
    },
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

//! What can be wrong with a value, a cluster file or the host.

use std::fmt::Display;
use std::io;
use std::path::PathBuf;

use crate::NodeId;

/// A piece of text that is not a valid value. The message says what would be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ValueError(pub(crate) String);

/// A cluster file that cannot be read, written or used. Each message is complete in itself.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The file could not be read.
    #[error("cannot read the cluster file {}: {error}", file.display())]
    Read {
        /// The file's path.
        file: PathBuf,
        /// What the system reported.
        error: io::Error,
    },
    /// The file could not be written.
    #[error("cannot write the cluster file {}: {error}", file.display())]
    Write {
        /// The file's path.
        file: PathBuf,
        /// What the system reported.
        error: io::Error,
    },
    /// Something in the file is wrong.
    #[error("{}: {cause}", place(file, *line))]
    Invalid {
        /// The file's path, unless its text was parsed directly.
        file: Option<PathBuf>,
        /// The line at fault, from 1, if there is a single one.
        line: Option<usize>,
        /// What is wrong, and what to do.
        cause: String,
    },
    /// Something is wrong in a cluster that was built or edited in code.
    #[error("invalid cluster: {cause}")]
    #[non_exhaustive]
    InvalidCluster {
        /// The setting, its value, and what is wrong.
        cause: String,
    },
    /// A node was asked for that the file does not list.
    #[error("{} has no node {id}; it lists {}", place(file, None), in_words(known))]
    UnknownNode {
        /// The file's path, unless its text was parsed directly.
        file: Option<PathBuf>,
        /// The id asked for.
        id: NodeId,
        /// The ids in the file.
        known: Vec<NodeId>,
    },
    /// A local cluster found no ports to listen on.
    #[error("found no free port on 127.0.0.1: {0}; check that the loopback interface is up")]
    NoFreePort(io::Error),
}

impl ConfigError {
    /// Without a line to point at, only the id tells which node is at fault.
    pub(crate) fn in_node(self, id: impl Display) -> Self {
        match self {
            Self::InvalidCluster { cause } => Self::InvalidCluster {
                cause: format!("node {id}: {cause}"),
            },
            other => other,
        }
    }
}

/// The kernel refused to pin a thread or to lower its priority.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HostError {
    /// The thread could not be pinned.
    #[error(
        "cannot pin a thread to core {0}; check that it is online and in this process's cpuset"
    )]
    Pin(usize),
    /// The thread's nice value could not be raised.
    #[error("cannot lower a thread's CPU priority: {0}; allow the setpriority system call")]
    CpuPriority(io::Error),
    /// The thread's I/O priority could not be lowered.
    #[error("cannot lower a thread's I/O priority: {0}; allow the ioprio_set system call")]
    IoPriority(io::Error),
}

fn place(file: &Option<PathBuf>, line: Option<usize>) -> String {
    let path = file.as_ref().map(|path| path.display().to_string());
    let file = path.unwrap_or("the cluster file".to_owned());
    match line {
        Some(line) => format!("{file}, line {line}"),
        None => file,
    }
}

/// Lists items as a sentence does: "1, 2 and 3".
pub(crate) fn in_words(items: &[impl ToString]) -> String {
    let words: Vec<String> = items.iter().map(ToString::to_string).collect();
    match words.as_slice() {
        [most @ .., last] if !most.is_empty() => format!("{} and {last}", most.join(", ")),
        _ => words.concat(),
    }
}

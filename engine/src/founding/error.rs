//! Why a node cannot found or join its cluster.

use std::io;
use std::path::{Path, PathBuf};

use baton_core::founding::{Conflict, FounderState, SourceId};
use baton_tuning::NodeId;

use crate::storage::{StorageError, list};

const STAY_OUT: &str = "Put its own, current directory back, or empty this one and run \
    `baton member replace`; the other nodes carry on while they are a quorum";
pub(super) const START_OVER: &str = "Only if no node has ever logged that the cluster is founded, \
    stop them all, empty every data directory and run `baton init` again";

/// A reason why a node must not vote. It has cast no vote with this data directory.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FoundingError {
    #[error(
        "node {node} must not vote: node {peer} does not know it by this disk, so {path:?} was \
         wiped or swapped, and its promises and votes are lost. {STAY_OUT}. {START_OVER}"
    )]
    Wiped {
        node: NodeId,
        path: PathBuf,
        peer: NodeId,
    },
    /// The node's directory was copied before the cluster was founded, and put back since.
    #[error(
        "node {node} must not vote: {path:?} is a copy from before it founded the cluster with \
         node {peer}, so its promises and votes are lost. {STAY_OUT}"
    )]
    OldCopy {
        node: NodeId,
        path: PathBuf,
        peer: NodeId,
    },
    /// Two founders recorded different disks for a third.
    #[error(
        "this node and node {peer} recorded different disks for the founders, because a node was \
         formatted again while they met. If another node is founded, start this one again. \
         {START_OVER}"
    )]
    DifferentRosters { peer: NodeId },
    #[error(
        "this node was formatted for nodes {} and node {peer} for another set. If the cluster \
         has ever served, empty only this node's directory, and run `baton member add` or \
         `baton member replace`. If it never has, give every node the same cluster file, empty \
         the directory of each one that had a wrong file, and run `baton init` for it again",
        list(founders)
    )]
    DifferentFounders { founders: Vec<NodeId>, peer: NodeId },
    #[error(
        "this node was {own} and node {peer} was {theirs}, so their data would differ; empty the \
         data directory of each one that is wrong, and run `baton restore` for it with the same \
         source as the others. Never empty a node that has logged that it is founded"
    )]
    DifferentSources {
        own: String,
        peer: NodeId,
        theirs: String,
    },
    /// The identity file could not be written.
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error("cannot start a thread to reach the other founders: {0}; check `ulimit -u`")]
    Thread(io::Error),
}

impl FoundingError {
    pub(super) fn from_conflict(conflict: Conflict, own: &FounderState, path: &Path) -> Self {
        let (node, path, founders) = (own.node, path.to_owned(), own.founders.clone());
        match conflict {
            Conflict::Wiped(peer) => Self::Wiped { node, path, peer },
            Conflict::OldCopy(peer) => Self::OldCopy { node, path, peer },
            Conflict::Sources(peer, source) => Self::DifferentSources {
                own: describe(own.source),
                peer,
                theirs: describe(source),
            },
            Conflict::Rosters(peer) => Self::DifferentRosters { peer },
            Conflict::Founders(peer) => Self::DifferentFounders { founders, peer },
        }
    }
}

fn describe(source: Option<SourceId>) -> String {
    source.map_or("formatted empty by `baton init`".into(), |source| {
        format!("restored from source {source}")
    })
}

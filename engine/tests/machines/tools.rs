//! The tools, from Rust and from an application's binary.

mod commands;
mod members;
mod program;
mod restore;
mod store;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use baton_engine::*;
use tempfile::TempDir;

use crate::bed::DEADLINE;
use crate::ledger::Ledger;

/// A cluster file in a directory of its own. No node is formatted.
struct Site {
    cluster: Cluster,
    file: PathBuf,
    dir: TempDir,
}

impl Site {
    fn new(local: LocalCluster) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let file = local.write(dir.path()).unwrap();
        let cluster = Cluster::load(&file).unwrap();
        Self { cluster, file, dir }
    }

    fn data(&self, node: u16) -> &Path {
        &self.cluster.node(NodeId::new(node)).unwrap().data
    }

    fn start(&self, node: u16, application: &Application) -> Node {
        let builder = Node::builder(&self.cluster, NodeId::new(node));
        builder.application(application.clone()).start().unwrap()
    }

    /// Formats and starts the first `count` nodes, as if the file had no others.
    fn found(&self, count: u16, application: &Application) -> Vec<Node> {
        let mut founders = self.cluster.clone();
        founders.nodes.truncate(count.into());
        let start = |id| {
            Node::format(&founders, id).unwrap();
            let builder = Node::builder(&founders, id).application(application.clone());
            builder.start().unwrap()
        };
        (1..=count).map(NodeId::new).map(start).collect()
    }

    fn tools(&self, application: &Application) -> Tools {
        (Tools::new(&self.cluster).timeout(DEADLINE)).application(application.clone())
    }

    fn builder(&self) -> ClientBuilder {
        Client::builder(&self.cluster).timeout(DEADLINE)
    }

    fn client_of(&self, node: u16) -> TypedClient<Ledger<2>> {
        (self.builder().nodes([NodeId::new(node)]).build_for()).unwrap()
    }

    /// Of the first shard, if the node answers.
    fn status(&self, node: u16) -> Option<ShardStatus> {
        let shards = Admin::new(&self.cluster).node_status(NodeId::new(node));
        shards.ok().map(|mut shards| shards.remove(0))
    }
}

/// Every file below `root`, with a checksum of its bytes.
fn contents(root: &Path) -> BTreeMap<PathBuf, u32> {
    let mut files = BTreeMap::new();
    for path in fs::read_dir(root).unwrap().map(|it| it.unwrap().path()) {
        if path.is_dir() {
            files.extend(contents(&path));
        } else {
            files.insert(path.clone(), crc32fast::hash(&fs::read(path).unwrap()));
        }
    }
    files
}

#[track_caller]
fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in: {text}");
    }
}

//! Well-formed values of every kind, for the seeds.

pub mod log;
pub mod messages;
pub mod table;

use std::path::Path;
use std::sync::LazyLock;

use baton_tuning::Cluster;

/// One node with two shards.
pub static CLUSTER: LazyLock<Cluster> = LazyLock::new(|| {
    let node = "[[node]]\nid = 1\naddress = '127.0.0.1:7101'\ndata = 'data'";
    let text = format!("name = 'orders'\nshards = 2\n{node}");
    Cluster::parse(&text, Path::new("/")).unwrap()
});

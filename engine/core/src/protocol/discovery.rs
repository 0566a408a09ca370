//! What a node tells a client that knows only its address. It is from level 2.

use baton_tuning::NodeId;
use rkyv::{Archive, Deserialize, Serialize};

/// The one frame of such a connection.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Description {
    pub name: String,
    pub shards: u16,
    /// The node that says this.
    pub node: NodeId,
    /// As its cluster file has them.
    pub addresses: Vec<(NodeId, String)>,
}

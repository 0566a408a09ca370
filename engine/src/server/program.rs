//! Whose commands these are.

use std::fmt::Display;

use baton_tuning::{Cluster, Node, NodeId};

use crate::application::Application;
use crate::tools::Tools;

/// `baton`, or an application's binary.
pub(super) struct Program {
    pub application: Application,
    pub name: String,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "node {0} has a `redis` address, and only the bundled table has a Redis front end; take \
     `redis` out of the cluster file"
)]
pub(super) struct NoRedis(NodeId);

impl Program {
    /// The library's hints name `baton`, as it does not know which program it is in.
    pub fn reword(&self, message: impl Display) -> String {
        (message.to_string()).replace("`baton ", &format!("`{} ", self.name))
    }

    pub fn tools(&self, cluster: &Cluster) -> Tools {
        Tools::new(cluster).application(self.application.clone())
    }

    /// Fails if `node` is to have a front end that this program lacks.
    pub fn check_front_end(&self, node: &Node) -> Result<(), NoRedis> {
        match node.redis {
            Some(_) if !self.application.is_table() => Err(NoRedis(node.id)),
            _ => Ok(()),
        }
    }
}

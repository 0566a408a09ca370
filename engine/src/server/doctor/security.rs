//! The files that `[security]` names, and what the node would leave open.

use baton_tuning::{Cluster, Node};

use super::finding::Finding;
use crate::security::Keyring;

pub(super) fn check(cluster: &Cluster, node: &Node) -> Vec<Finding> {
    match Keyring::load(&cluster.security, node) {
        Ok(_) => vec![Finding::fine(
            "security",
            "the settings can be put into effect",
        )],
        Err(error) => vec![Finding::fatal("security", error)],
    }
}

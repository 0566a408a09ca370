//! The files that `[security]` names, and what the node would leave open.

use baton_tuning::{Cluster, Node};

use super::finding::Finding;
use crate::security::{Keyring, SecurityFiles};

const TOPIC: &str = "security";

pub(super) fn check(cluster: &Cluster, node: &Node) -> Vec<Finding> {
    let mut files = SecurityFiles::default();
    let verdict = match Keyring::load(&cluster.security, node, &mut files) {
        Ok(_) => Finding::fine(TOPIC, "the settings can be put into effect"),
        Err(error) => Finding::fatal(TOPIC, error),
    };
    let warnings = files.warnings.iter().map(|it| Finding::warning(TOPIC, it));
    [verdict].into_iter().chain(warnings).collect()
}

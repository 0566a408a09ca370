//! What the status says of the state machine.

use std::collections::{BTreeMap, BTreeSet};

use super::table::Look;
use crate::storage::list;

/// Its name and version, and what holds that back. Nodes of the first release do not say.
pub(super) fn note(look: &Look) -> String {
    let mut nodes = BTreeMap::<_, BTreeSet<_>>::new();
    for (node, status) in look.shards() {
        if let Some(name) = &status.machine {
            nodes.entry(name).or_default().insert(node);
        }
    }
    if nodes.len() > 1 {
        let line = |(name, nodes)| {
            let nodes = list(&Vec::from_iter(nodes));
            format!("the state machines differ: {name:?} is on nodes {nodes}\n")
        };
        return nodes.into_iter().map(line).collect();
    }
    let told = || look.shards().filter(|(_, it)| it.machine.is_some());
    let version = told().map(|(_, it)| it.version).min();
    let latest = told().map(|(_, it)| it.max_version).max();
    let (Some(name), Some(version), Some(latest)) = (nodes.keys().next(), version, latest) else {
        return String::new();
    };
    if version >= latest {
        return format!("state machine {name:?}, version {version}\n");
    }
    let reason = match told().find(|(_, it)| it.max_version < latest) {
        Some((id, _)) => format!("node {id} runs an older build, or sets upgrade.max_version"),
        None => "it rises once every member is up and has caught up".to_owned(),
    };
    format!("state machine {name:?}, version {version} of {latest}: {reason}\n")
}

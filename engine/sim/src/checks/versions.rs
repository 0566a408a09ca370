//! The state machine's version rises only once every member has run a build that has it.

use std::collections::BTreeMap;

use baton_core::Version;
use baton_core::protocol::Configuration;
use baton_tuning::NodeId;

use super::membership::members;
use crate::disk::DiskId;

#[derive(Default)]
pub struct Versions {
    /// The highest that each node has had, on any disk: one that waits to rejoin speaks for its build.
    had: BTreeMap<NodeId, Version>,
    proposed: Version,
}

impl Versions {
    pub fn on_start(&mut self, node: NodeId, version: Version) {
        let highest = self.had.entry(node).or_default();
        *highest = version.max(*highest);
    }

    pub fn on_proposed(&mut self, current: &Configuration, next: &Configuration) {
        let all_have_it =
            || members(next).all(|disk| self.had.get(&disk.node) >= Some(&next.version));
        assert!(
            next.version == current.version || (next.version > current.version && all_have_it()),
            "versions: {next:?} is proposed, and not every member has had its version"
        );
        self.proposed = self.proposed.max(next.version);
    }

    pub fn on_stop(&self, disk: DiskId, needed: Version) {
        assert!(
            needed <= self.proposed,
            "versions: {disk} stops for version {needed}, which was never proposed"
        );
    }
}

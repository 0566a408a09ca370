//! The state machine's version rises only once every member has run a build that has it.

use std::collections::BTreeMap;

use baton_core::Version;
use baton_core::protocol::Configuration;

use super::membership::members;
use crate::disk::DiskId;

#[derive(Default)]
pub struct Versions {
    /// The highest that a process on each disk has had.
    had: BTreeMap<DiskId, Version>,
    proposed: Version,
}

impl Versions {
    pub fn on_start(&mut self, disk: DiskId, version: Version) {
        let highest = self.had.entry(disk).or_default();
        *highest = version.max(*highest);
    }

    pub fn on_proposed(&mut self, current: &Configuration, next: &Configuration) {
        let all_have_it = || members(next).all(|disk| self.had.get(&disk) >= Some(&next.version));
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

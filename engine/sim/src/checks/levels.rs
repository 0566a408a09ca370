//! No disk is closed to older builds before every member has allowed the higher level, and all are
//! before a barrier of that level exists: a released build would pass over such a barrier.

use std::collections::BTreeMap;

use baton_core::Level;
use baton_core::protocol::{Configuration, StopReason};

use super::membership::members;
use crate::disk::DiskId;
use crate::shape::Build;

#[derive(Default)]
pub struct Levels {
    /// The highest that a process on each disk has allowed.
    allowed: BTreeMap<DiskId, Level>,
    /// The highest that each disk has durably recorded.
    recorded: BTreeMap<DiskId, Level>,
    /// The highest that all members of some epoch have been asked to record.
    asked: Level,
}

fn all_reach(levels: &BTreeMap<DiskId, Level>, nodes: &Configuration, level: Level) -> bool {
    members(nodes).all(|disk| levels.get(&disk) >= Some(&level))
}

impl Levels {
    pub fn on_start(&mut self, disk: DiskId, allowed: Level) {
        let highest = self.allowed.entry(disk).or_default();
        *highest = allowed.max(*highest);
    }

    pub fn on_opened(&self, disk: DiskId, build: Build) {
        let is_closed = build == Build::Older && self.recorded.contains_key(&disk);
        assert!(
            !is_closed,
            "levels: an older build starts as {disk}, which has recorded a higher level"
        );
    }

    pub fn on_upgrade(&mut self, current: &Configuration, level: Level) {
        let is_allowed = all_reach(&self.allowed, current, level);
        assert!(
            is_allowed,
            "levels: {level} is sought, and not every member of {current:?} allows it"
        );
        self.asked = self.asked.max(level);
    }

    pub fn on_recorded(&mut self, disk: DiskId, level: Level) {
        // A lone member asks only itself.
        self.asked = self.asked.max(level);
        self.recorded.insert(disk, level);
    }

    pub fn on_proposed(&self, current: &Configuration, next: &Configuration) {
        let may_rise = next.level > current.level && all_reach(&self.recorded, next, next.level);
        assert!(
            next.level == current.level || may_rise,
            "levels: {next:?} is proposed, and not every member has recorded its level"
        );
    }

    pub fn on_stop(&self, disk: DiskId, reason: StopReason) {
        let is_due =
            matches!(reason, StopReason::LevelTooHigh { needed, .. } if needed <= self.asked);
        assert!(is_due, "levels: {disk} stops: {reason}");
    }
}

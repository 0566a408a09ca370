//! The feature level rises only to one that every member has allowed. Until then an older build
//! can start on any disk, and from then on no disk that knows of it lets one.

use std::collections::BTreeMap;

use baton_core::Level;
use baton_core::protocol::{Configuration, Record, StopReason};

use super::membership::{members, opened_by};
use crate::disk::{Disk, DiskId};

#[derive(Default)]
pub struct Levels {
    /// The highest that a process on each disk has allowed.
    allowed: BTreeMap<DiskId, Level>,
}

impl Levels {
    pub fn on_start(&mut self, disk: &Disk, allowed: Level) {
        let highest = self.allowed.entry(disk.id).or_default();
        *highest = allowed.max(*highest);
        // A released build passes over barriers that it cannot read, and stops only at this record.
        let (mut known, mut recorded) = (Level::FIRST, Level::FIRST);
        for record in disk.records().filter_map(|it| Record::decode(it.1)) {
            match record {
                Record::Level(level) => recorded = level,
                Record::Learned { batch, .. }
                | Record::Checkpoint {
                    barrier: Some(batch),
                    ..
                } => {
                    known = opened_by(&batch).map_or(known, |it| it.level);
                }
                _ => {}
            }
        }
        assert!(
            recorded >= known,
            "levels: {} is at level {known}, and open to older builds",
            disk.id
        );
    }

    pub fn on_proposed(&self, current: &Configuration, next: &Configuration) {
        let allows = |disk| self.allowed.get(&disk) >= Some(&next.level);
        assert!(
            next.level == current.level
                || (next.level > current.level && members(next).all(allows)),
            "levels: {next:?} is proposed, and not every member allows it"
        );
    }

    pub fn on_stop(&self, disk: DiskId, reason: StopReason, latest: &Configuration) {
        assert!(
            matches!(reason, StopReason::LevelTooHigh { needed, .. } if needed <= latest.level),
            "levels: {disk} stops at level {}: {reason}",
            latest.level
        );
    }
}

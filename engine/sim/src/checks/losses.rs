//! Damage is found, and a replica abstains, only where a fault has struck. No record goes missing
//! unnoticed, except where a rollback has taken it.

use std::collections::BTreeSet;

use baton_core::AbstainReason;
use baton_core::protocol::Record;
use baton_wal::Damage;

use crate::disk::DiskId;

#[derive(Default)]
pub struct Losses {
    struck: BTreeSet<DiskId>,
    /// Those that have gone back, and have yet to store that they know it.
    unaware: BTreeSet<DiskId>,
    /// Those whose last replay had no summary behind its last hole.
    unsummarized: BTreeSet<DiskId>,
}

impl Losses {
    pub fn on_fault(&mut self, disk: DiskId) {
        self.struck.insert(disk);
    }

    pub fn on_rollback(&mut self, disk: DiskId) {
        self.unaware.insert(disk);
    }

    pub fn is_struck(&self, disk: DiskId) -> bool {
        self.struck.contains(&disk)
    }

    pub fn is_unaware(&self, disk: DiskId) -> bool {
        self.unaware.contains(&disk)
    }

    /// Whether what `disk` remembers of its peers may be needed to tell one of them.
    pub fn is_witness(&self, disk: DiskId) -> bool {
        self.unaware.iter().any(|&it| it != disk)
    }

    pub fn on_durable(&mut self, disk: DiskId, record: &Record) {
        if matches!(record, Record::Summary(it) if !it.memory.is_whole()) {
            self.unaware.remove(&disk);
        }
    }

    pub fn on_found(&self, disk: DiskId, damage: &Damage) {
        assert!(
            self.is_struck(disk),
            "losses: {disk} has had no fault, and finds {damage}"
        );
    }

    pub fn on_silent_loss(&self, disk: DiskId) {
        assert!(
            self.is_unaware(disk),
            "losses: {disk} has lost records, and its log does not show it"
        );
    }

    pub fn on_replayed(&mut self, disk: DiskId, is_hole_summarized: bool) {
        match is_hole_summarized {
            true => self.unsummarized.remove(&disk),
            false => self.unsummarized.insert(disk),
        };
    }

    pub fn on_abstaining(&self, disk: DiskId, reason: AbstainReason) {
        let has_cause = match reason {
            AbstainReason::RecordsLost => self.unsummarized.contains(&disk),
            AbstainReason::Duplicated => false,
            _ => self.is_struck(disk),
        };
        assert!(
            has_cause,
            "losses: {disk} abstains without cause: {reason:?}"
        );
    }
}

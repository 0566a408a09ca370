//! How much log is kept behind the state.
//!
//! A state on disk is synced, and could let its log go, many times while a peer fetches its
//! snapshot. A slot that the peer missed meanwhile would then take another snapshot, and so on.

use std::time::Duration;

use crate::apply::Applier;
use crate::consensus::Election;
use crate::log::Log;
use crate::options::Options;
use crate::types::{Moment, Slot};

/// For how many election timeouts a peer that has lagged may be out of reach.
const ABSENCE_TIMEOUTS: u32 = 50;

#[derive(Debug)]
pub(crate) struct Retention {
    retain_bytes: u64,
    /// The most that is kept for peers. No more than this waits on their own disks.
    most_bytes: u64,
    absence: Duration,
    offer: Option<Offer>,
}

/// The oldest snapshot of a state on disk from which a peer may yet go on.
#[derive(Clone, Copy, Debug)]
struct Offer {
    slot: Slot,
    /// How much log had been applied by then.
    passed: u64,
    /// When it was made, or else when a peer was last seen to lag.
    wanted: Moment,
}

impl Retention {
    pub fn new(options: &Options) -> Self {
        let settings = &options.settings;
        Self {
            retain_bytes: settings.log.retain_bytes,
            most_bytes: options.waiting_log_bytes(),
            absence: ABSENCE_TIMEOUTS * settings.election.timeout,
            offer: None,
        }
    }

    /// The state is being frozen for a snapshot.
    pub fn on_freeze(&mut self, applier: &Applier, log: &Log, now: Moment) {
        if applier.synced().is_some() {
            self.offer.get_or_insert(Offer {
                slot: applier.handed(),
                passed: log.cursor().passed().disk_bytes(),
                wanted: now,
            });
        }
    }

    /// Forgets the slots that neither a restart nor a peer needs.
    pub fn compact(&mut self, applier: &Applier, election: &Election, log: &mut Log, now: Moment) {
        let is_wanted = !election.peers().with_progress(|it| it.lagging).is_empty();
        self.offer.take_if(|offer| {
            if is_wanted {
                offer.wanted = now;
            }
            now - offer.wanted > self.absence
                || log.cursor().passed().disk_bytes() - offer.passed > self.most_bytes
        });
        let offered = self.offer.iter().map(|it| it.slot);
        log.retain(
            offered.fold(applier.durable(), Slot::min),
            self.retain_bytes,
        );
    }
}

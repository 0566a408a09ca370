//! Applying decided slots. Duplicates, order and replies are all settled here,
//! on each replica, because the coordinator may have no state to do it with.

use std::time::Duration;

use super::entry::Action;
use super::sessions::Outcome;
use super::{Backlog, Host, Replica};
use crate::Slot;
use crate::paxos::Batch;

/// Bytes of backlog applied between two looks at the network.
const SLICE_BYTES: usize = 32 << 10;

/// A slice also ends after this long, as long as little is left waiting.
const SLICE_TIME: Duration = Duration::from_millis(2);

/// What applying a slot costs however little it holds, in bytes of commands.
const SLOT_COST: usize = 64;

impl Replica {
    pub(super) fn apply_slice(&mut self, host: &mut dyn Host) -> Backlog {
        // Live slots are applied as fast as they come, or they would pile up.
        let mut allowance = SLICE_BYTES + std::mem::take(&mut self.voted_bytes);
        let mut began = None;
        while let Some((slot, batch)) = self.log.pop_chosen() {
            let began = *began.get_or_insert_with(|| host.time_in_turn());
            self.apply(host, slot, &batch);
            match allowance.checked_sub(batch.len() + SLOT_COST) {
                Some(left) => allowance = left,
                None => return Backlog::Remains,
            }
            if self.may_defer() && host.time_in_turn() - began >= SLICE_TIME {
                self.voted_bytes = allowance.saturating_sub(SLICE_BYTES);
                return Backlog::Remains;
            }
        }
        Backlog::Cleared
    }

    /// A slow spell is spread over several turns. One that lasts must delay
    /// the votes, which is what slows the clients down.
    fn may_defer(&self) -> bool {
        self.log.decided() - self.log.applied() <= self.config.window().slots
            && self.log.waiting_bytes() <= self.config.settings.log.cache_bytes as u64 / 2
    }

    fn apply(&mut self, host: &mut dyn Host, slot: Slot, batch: &Batch) {
        host.witness(slot, batch);
        self.counters.batches += 1;
        self.counters.commands += self.state.apply(slot, batch, |ticket, outcome| {
            let response = match outcome {
                // It overtook a write that was lost. Both will be sent again.
                Outcome::Early => return,
                Outcome::Silent => None,
                Outcome::Answer(response) => Some(response),
            };
            if let Some(client) = self.writes.complete(ticket, host.now())
                && let Some(response) = response
                && self.clients.contains(client)
            {
                host.respond(client, response);
            }
        });
    }

    /// Has a slot decided when the state machine's deadline has come. Every
    /// replica does this, since the coordinator may not know the deadline.
    pub(super) fn keep_time(&mut self, host: &mut dyn Host) -> Backlog {
        let Some(deadline) = self.state.next_deadline() else {
            return Backlog::Cleared;
        };
        if self.writes.weight() > 0 || self.is_lagging() || self.route.is_none() {
            return Backlog::Cleared;
        }
        let time = self.state.time();
        let rested = host.now() - self.ticked >= 2 * self.config.settings.election.heartbeat;
        let is_due = deadline <= time
            || (deadline <= self.clock.read(host) && (rested || self.reads.awaits_time(time)));
        if !is_due {
            return Backlog::Cleared;
        }
        self.ticked = host.now();
        self.writes.admit(None, Action::Tick);
        Backlog::Remains
    }
}

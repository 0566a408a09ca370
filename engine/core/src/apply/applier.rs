//! The seam between the log and the state machine.

use super::digests::{RecentDigests, add_outcome};
use super::machine::Tidying;
use super::sessions::Outcome;
use super::state::{FrozenState, State};
use crate::protocol::entry::RequestId;
use crate::protocol::{Digest, Items, Run, ShardStatus, StopReason};
use crate::types::{Batch, Slot, SnapshotId, Timestamp, Usage};

/// It is given decided slots in order, live or in a replay, and says how far it has applied and
/// how far its state is durable. It knows nothing of the log, of rounds or of peers.
#[derive(Debug)]
pub(crate) struct Applier {
    state: State,
    applied: Slot,
    /// The newest on disk.
    snapshot: Option<SnapshotId>,
    /// The state came from a snapshot of the slots below this one.
    loaded: Slot,
    digests: RecentDigests,
    batches: u64,
    commands: u64,
}

impl Applier {
    /// `state` is that of `snapshot`, or else the initial one.
    pub fn new(state: State, snapshot: Option<SnapshotId>) -> Self {
        let applied = snapshot.map_or(Slot::default(), |id| id.slot);
        Self {
            state,
            applied,
            snapshot,
            loaded: applied,
            digests: RecentDigests::starting_at(applied),
            batches: 0,
            commands: 0,
        }
    }

    /// The state holds the effect of every slot below this one.
    pub fn applied(&self) -> Slot {
        self.applied
    }

    /// The effect of the slots below this one survives a crash without the log.
    pub fn durable(&self) -> Slot {
        self.snapshot.map_or(Slot::default(), |id| id.slot)
    }

    pub fn snapshot(&self) -> Option<SnapshotId> {
        self.snapshot
    }

    pub fn loaded(&self) -> Slot {
        self.loaded
    }

    pub fn digests(&self) -> &RecentDigests {
        &self.digests
    }

    pub fn durable_bytes(&self) -> u64 {
        self.snapshot.map_or(0, |id| id.bytes)
    }

    /// Applies the next slot, and tells `done` of each of its entries.
    pub fn apply(
        &mut self,
        slot: Slot,
        batch: &Batch,
        mut done: impl FnMut(RequestId, Outcome),
    ) -> Result<(), StopReason> {
        assert_eq!(slot, self.applied, "slots apply in order, without a gap");
        let mut answered = crc32fast::Hasher::new();
        self.commands += self.state.apply(slot, batch, |id, outcome| {
            add_outcome(&mut answered, &outcome);
            done(id, outcome);
        })?;
        self.digests.push(Digest {
            decided: crc32fast::hash(&batch.0),
            answered: answered.finalize(),
        });
        self.batches += 1;
        self.applied = slot.next();
        Ok(())
    }

    pub fn query(&mut self, present: Timestamp, queries: Items<'_>) -> Run {
        self.state.query(self.applied, present, queries)
    }

    /// The replicated time.
    pub fn time(&self) -> Timestamp {
        self.state.time()
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.state.next_deadline()
    }

    pub fn usage(&self) -> Usage {
        self.state.usage()
    }

    pub fn tidy(&mut self) -> Tidying {
        self.state.tidy()
    }

    pub fn freeze(&self) -> FrozenState {
        self.state.freeze()
    }

    /// A snapshot, of this node or of a peer, is durable here.
    pub fn on_snapshot(&mut self, id: SnapshotId) {
        if id.slot >= self.durable() {
            self.snapshot = Some(id);
        }
    }

    /// Swaps the state for `state`, which holds the slots below `end`.
    pub fn install(&mut self, end: Slot, state: &mut State) {
        assert!(
            self.applied < end && end <= self.durable(),
            "only a durable, later state is installed"
        );
        std::mem::swap(&mut self.state, state);
        (self.applied, self.loaded) = (end, end);
        self.digests = RecentDigests::starting_at(end);
    }

    /// The counters are of this process's own work, so they leave out a replay.
    pub fn reset_counters(&mut self) {
        (self.batches, self.commands) = (0, 0);
    }

    pub fn report(&self, status: &mut ShardStatus) {
        (status.applied, status.snapshot) = (self.applied, self.durable());
        (status.batches, status.commands) = (self.batches, self.commands);
    }
}

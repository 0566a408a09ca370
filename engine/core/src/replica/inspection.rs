//! What meters and the simulator may see of a replica beyond its status.

use std::time::Duration;

use super::{Host, Replica};
use crate::paxos::Round;

/// What a replica holds in memory.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub applied: crate::Slot,
    pub cached_bytes: usize,
    pub unsynced_bytes: usize,
    /// Its own clients' requests.
    pub request_bytes: usize,
    /// Entries that it has yet to propose.
    pub queued_bytes: usize,
}

impl Replica {
    pub fn load(&self) -> Load {
        Load {
            applied: self.log.applied(),
            cached_bytes: self.log.cached_bytes(),
            unsynced_bytes: self.journal.unsynced_bytes(),
            request_bytes: self.writes.weight() + self.reads.weight(),
            queued_bytes: self.role.leader().map_or(0, |it| it.queued_weight),
        }
    }

    /// The round that this node sends its requests to.
    pub fn round(&self) -> Option<Round> {
        self.route.map(|route| route.round)
    }

    /// How long the oldest record has waited for the disk.
    pub fn disk_delay(&self, host: &dyn Host) -> Duration {
        self.journal.delay(host.now())
    }
}

impl Replica {
    pub fn promised(&self) -> Round {
        self.acceptor.promised()
    }

    pub fn settled_by_votes(&self) -> u64 {
        self.counters.settled_by_votes
    }

    /// Queries the state as it is, however stale.
    pub fn peek(&mut self, query: &[u8]) -> Vec<u8> {
        let (queries, time) = (crate::protocol::Run::from_iter([query]), self.state.time());
        let replies = self.state.query(self.log.applied(), time, queries.iter());
        replies.iter().flatten().copied().collect()
    }
}

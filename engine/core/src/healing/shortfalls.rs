//! Noticing that a shard cannot go on with what is in reach, and saying what it lacks.

use std::mem::{Discriminant, discriminant};
use std::time::Duration;

use crate::consensus::{Agents, Coordinator};
use crate::effects::{Notice, Outbox, Shortfall};
use crate::log::Log;
use crate::options::Options;
use crate::types::{Moment, Slot};

#[derive(Debug)]
pub(super) struct Shortfalls {
    current: Option<Lasting>,
    alarm_after: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Lasting {
    /// It is the same shortfall for as long as these are.
    kind: Discriminant<Shortfall>,
    slot: Option<Slot>,
    since: Moment,
    is_announced: bool,
}

impl Shortfalls {
    pub fn new(options: &Options) -> Self {
        Self {
            current: None,
            alarm_after: options.alarm_after(),
        }
    }

    /// The slot that has kept this replica from applying for too long.
    pub fn lost(&self) -> Option<Slot> {
        self.current.filter(|it| it.is_announced)?.slot
    }

    pub fn review(&mut self, agents: &Agents, log: &mut Log, out: &mut Outbox) {
        let Some(shortfall) = find(agents, log) else {
            return self.current = None;
        };
        let (kind, slot) = match shortfall {
            Shortfall::Values(span) | Shortfall::Votes(span) => {
                (discriminant(&shortfall), Some(span.start))
            }
            Shortfall::Voters(_) => (discriminant(&shortfall), None),
        };
        self.current
            .take_if(|it| (it.kind, it.slot) != (kind, slot));
        let current = self.current.get_or_insert(Lasting {
            kind,
            slot,
            since: out.now(),
            is_announced: false,
        });
        if !current.is_announced && out.is_due(current.since + self.alarm_after) {
            current.is_announced = true;
            let peers = agents.epochs.members().peers_of(out.me());
            let absent = peers.without(agents.election.peers().reachable_set());
            out.notice(Notice::Stuck { shortfall, absent });
        }
    }
}

fn find(agents: &Agents, log: &mut Log) -> Option<Shortfall> {
    let election = &agents.election;
    let abstaining = election.abstaining();
    if !abstaining.is_empty() && !election.has_quorum() {
        return Some(Shortfall::Voters(abstaining));
    }
    let forgotten = log.compacted();
    let has_donor = |slot: Slot| {
        let peers = election.peers();
        !(peers.with_progress(|it| it.applied >= slot.next().max(forgotten))).is_empty()
    };
    let gap = log.next_gap(agents.learner.decided());
    let values = gap
        .filter(|gap| !has_donor(gap.start))
        .map(Shortfall::Values);
    let votes = || agents.coordinator().and_then(Coordinator::uncovered);
    let shortfall = values.or_else(|| votes().map(Shortfall::Votes))?;
    (agents.acceptor.takes_part() && election.has_quorum()).then_some(shortfall)
}

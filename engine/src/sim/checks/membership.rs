//! There is one sequence of lineups, only a member's own disk takes part in an
//! epoch, and a change is called done only when it is.

use std::collections::BTreeMap;

use crate::Slot;
use crate::sim::disk::DiskId;
use baton_core::paxos::{Epoch, Holdings, NodeSet, Round};
use baton_core::protocol::{Change, Configuration};
use baton_core::replica::{Message, Record};

pub fn members(lineup: &Configuration) -> impl Iterator<Item = DiskId> {
    lineup.members.iter().map(DiskId::of)
}

pub fn voters(lineup: &Configuration) -> impl Iterator<Item = DiskId> {
    let voters = lineup.membership().voters;
    members(lineup).filter(move |disk| voters.contains(disk.node))
}

/// The checkers count for themselves, since the engine's counting is on trial.
pub fn has_quorum(lineup: &Configuration, counts: impl Fn(DiskId) -> bool) -> bool {
    let margin = voters(lineup).map(|disk| if counts(disk) { 1 } else { -1 });
    margin.sum::<i32>() > 0
}

/// What the disks say of the lineups, whether or not any replica knows it.
pub struct Epochs {
    /// By epoch.
    decided: Vec<Configuration>,
    /// Those that have had a vote, for epochs after the one in force.
    proposed: Vec<Configuration>,
    /// The latest epoch that each disk has stored.
    entered: BTreeMap<DiskId, Epoch>,
    in_force: Epoch,
}

impl Epochs {
    pub fn new(founders: NodeSet) -> Self {
        Self {
            decided: vec![Configuration::founding(founders)],
            proposed: Vec::new(),
            entered: BTreeMap::new(),
            in_force: Epoch::default(),
        }
    }

    pub fn history(&self) -> &[Configuration] {
        &self.decided
    }

    pub fn latest(&self) -> &Configuration {
        self.decided.last().expect("the founders come first")
    }

    /// The latest lineup that a quorum of its own voters has stored. No earlier
    /// one is needed any more.
    pub fn in_force(&self) -> &Configuration {
        self.lineup(self.in_force)
    }

    /// The lineup in force, and those that may yet follow it.
    pub fn possible(&self) -> impl Iterator<Item = &Configuration> {
        [self.in_force()].into_iter().chain(&self.proposed)
    }

    pub fn lineup(&self, epoch: Epoch) -> &Configuration {
        let lineup = self.decided.get(epoch.0 as usize);
        lineup.unwrap_or_else(|| panic!("membership: {epoch:?} is used and was never decided"))
    }

    pub fn of_slot(&self, slot: Slot) -> Epoch {
        let lineup = self.decided.iter().rfind(|lineup| lineup.start <= slot);
        lineup.expect("the first epoch starts at 0").epoch
    }

    /// Whether `disk` was a member, and is none of the lineup in force.
    pub fn is_retired(&self, disk: DiskId) -> bool {
        let has_it = |lineup: &Configuration| members(lineup).any(|member| member == disk);
        !has_it(self.in_force()) && self.decided[..self.in_force.0 as usize].iter().any(has_it)
    }

    pub fn on_proposed(&mut self, epoch: Epoch, slot: Slot, next: Configuration) {
        assert!(
            (next.epoch.0, next.start) == (epoch.0 + 1, slot.next()),
            "membership: {next:?} is proposed in slot {slot} of {epoch:?}"
        );
        assert!(
            !members(&next).any(|disk| epoch == self.in_force && self.is_retired(disk)),
            "membership: {next:?} takes back a retired disk"
        );
        if next.epoch > self.in_force && !self.proposed.contains(&next) {
            self.proposed.push(next);
        }
    }

    pub fn on_decided(&mut self, next: Configuration) {
        self.decided.push(next);
    }

    pub fn on_adopted(&self, disk: DiskId, lineup: &Configuration) {
        // A disk that joined later has never heard of the founders.
        assert!(
            lineup.members.is_empty() || lineup == self.lineup(lineup.epoch),
            "membership: {disk} adopts {lineup:?}, which was not decided"
        );
    }

    pub fn on_start(&self, disk: DiskId, epoch: Epoch, promised: Round) {
        assert!(
            promised.epoch == epoch,
            "membership: {disk} starts in {epoch:?} with a promise of round {promised}"
        );
    }

    pub fn on_stored(&mut self, disk: DiskId, epoch: Epoch) {
        let entered = self.entered.entry(disk).or_default();
        *entered = epoch.max(*entered);
        let has_it = |disk| self.entered.get(&disk) >= Some(&epoch);
        if epoch > self.in_force && has_quorum(self.lineup(epoch), has_it) {
            self.in_force = epoch;
            self.proposed.retain(|lineup| lineup.epoch > epoch);
        }
    }

    fn check_belongs(&self, disk: DiskId, epoch: Epoch) {
        assert!(
            members(self.lineup(epoch)).any(|member| member == disk),
            "membership: {disk} takes part in {epoch:?}, of which it is no member"
        );
    }

    pub fn on_append(&self, disk: DiskId, record: &Record) {
        match record {
            Record::Promise(round) => self.check_belongs(disk, round.epoch),
            Record::Vote(vote) => self.check_belongs(disk, vote.mark.round.epoch),
            _ => {}
        }
    }

    pub fn on_send(&self, disk: DiskId, message: &Message) {
        match message {
            Message::Heartbeat(_)
            | Message::Activate(_)
            | Message::Activated(_)
            | Message::Prepared { .. }
            | Message::Accept(_)
            | Message::Accepted { .. }
            | Message::Confirmed { .. }
            | Message::Held(_) => {
                self.check_belongs(disk, message.epoch().expect("these carry a round"));
            }
            Message::Fetched(holdings) => self.on_holdings(disk, holdings),
            _ => {}
        }
    }

    pub fn on_holdings(&self, disk: DiskId, holdings: &Holdings) {
        if let Some(epoch) = holdings.witness {
            self.check_belongs(disk, epoch);
        }
    }

    /// `change`, first asked for in the epoch `asked`, is called done.
    pub fn on_done(&self, asked: Epoch, change: &Change) {
        let mut since = (asked.0..=self.in_force.0).map(|epoch| self.lineup(Epoch(epoch)));
        assert!(
            since.any(|lineup| lineup.after(change) == Ok(None)),
            "membership: {change:?} is called done, and has not been in force since {asked:?}"
        );
    }
}

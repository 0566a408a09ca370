//! There is one sequence of configurations, only a member's own disk takes part in an
//! epoch, and a change is called done only when it is.

use std::collections::BTreeMap;

use crate::disk::DiskId;
use baton_core::Slot;
use baton_core::protocol::{Change, Configuration, Message, Rank, Record};
use baton_core::{Batch, Epoch, Holdings, Level, NodeSet, Round};

pub fn opened_by(batch: &Batch) -> Option<Configuration> {
    Configuration::of_barrier(batch, Level::LATEST).expect("a barrier reads back")
}

pub fn members(configuration: &Configuration) -> impl Iterator<Item = DiskId> {
    configuration.members.iter().map(DiskId::of)
}

pub fn voters(configuration: &Configuration) -> impl Iterator<Item = DiskId> {
    let voters = configuration.membership().voters;
    members(configuration).filter(move |disk| voters.contains(disk.node))
}

/// The checkers count for themselves, since the engine's counting is on trial.
pub fn has_quorum(configuration: &Configuration, counts: impl Fn(DiskId) -> bool) -> bool {
    let margin = voters(configuration).map(|disk| if counts(disk) { 1 } else { -1 });
    margin.sum::<i32>() > 0
}

/// What the disks say of the configurations, whether or not any replica knows it.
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

    /// The latest configuration that a quorum of its own voters has stored. No earlier
    /// one is needed any more.
    pub fn in_force(&self) -> &Configuration {
        self.of_epoch(self.in_force)
    }

    /// The configuration in force, and those that may yet follow it.
    pub fn possible(&self) -> impl Iterator<Item = &Configuration> {
        [self.in_force()].into_iter().chain(&self.proposed)
    }

    pub fn of_epoch(&self, epoch: Epoch) -> &Configuration {
        let configuration = self.decided.get(epoch.0 as usize);
        configuration
            .unwrap_or_else(|| panic!("membership: {epoch:?} is used and was never decided"))
    }

    pub fn of_slot(&self, slot: Slot) -> Epoch {
        let configuration = self
            .decided
            .iter()
            .rfind(|configuration| configuration.start <= slot);
        configuration.expect("the first epoch starts at 0").epoch
    }

    /// Whether `disk` was a member, and is none of the configuration in force.
    pub fn is_retired(&self, disk: DiskId) -> bool {
        let has_it =
            |configuration: &Configuration| members(configuration).any(|member| member == disk);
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
        let read_replicas = self.of_epoch(epoch).of_rank(Rank::ReadReplica);
        assert!(
            !voters(&next).any(|disk| read_replicas.contains(disk.node)),
            "membership: {next:?} gives a read replica a vote"
        );
        if next.epoch > self.in_force && !self.proposed.contains(&next) {
            self.proposed.push(next);
        }
    }

    pub fn on_decided(&mut self, next: Configuration) {
        self.decided.push(next);
    }

    pub fn on_adopted(&self, disk: DiskId, configuration: &Configuration) {
        // A disk that joined later has never heard of the founders.
        assert!(
            configuration.members.is_empty() || configuration == self.of_epoch(configuration.epoch),
            "membership: {disk} adopts {configuration:?}, which was not decided"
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
        if epoch > self.in_force && has_quorum(self.of_epoch(epoch), has_it) {
            self.in_force = epoch;
            self.proposed
                .retain(|configuration| configuration.epoch > epoch);
        }
    }

    fn check_belongs(&self, disk: DiskId, epoch: Epoch) {
        assert!(
            members(self.of_epoch(epoch)).any(|member| member == disk),
            "membership: {disk} takes part in {epoch:?}, of which it is no member"
        );
    }

    pub fn on_append(&self, disk: DiskId, record: &Record) {
        match record {
            Record::Promise(round) => self.check_belongs(disk, round.epoch),
            Record::Vote(vote, _) => self.check_belongs(disk, vote.mark.round.epoch),
            _ => {}
        }
    }

    pub fn on_send(&self, disk: DiskId, message: &Message) {
        match message {
            Message::Heartbeat(_)
            | Message::IdleHeartbeat(_)
            | Message::Activate(_)
            | Message::Activated(_)
            | Message::Prepared { .. }
            | Message::Accept(_)
            | Message::Accepted { .. }
            | Message::Confirmed { .. }
            | Message::Held(_) => {
                self.check_belongs(disk, message.round().expect("these carry one").epoch);
            }
            Message::Fetched(holdings) => self.on_holdings(disk, holdings),
            _ => {}
        }
    }

    pub fn on_holdings(&self, disk: DiskId, holdings: &Holdings) {
        if let Some(epoch) = holdings.member_in {
            self.check_belongs(disk, epoch);
        }
    }

    /// `change`, first asked for in the epoch `asked`, is called done.
    pub fn on_done(&self, asked: Epoch, change: &Change) {
        let mut since = (asked.0..=self.in_force.0).map(|epoch| self.of_epoch(Epoch(epoch)));
        assert!(
            since.any(|configuration| configuration.after(change) == Ok(None)),
            "membership: {change:?} is called done, and has not been in force since {asked:?}"
        );
    }
}

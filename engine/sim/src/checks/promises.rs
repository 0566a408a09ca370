//! An acceptor speaks for a round only once its promise is durable, and keeps
//! that promise across restarts. A round starts only on the promises of voters.

use std::collections::BTreeMap;

use super::membership::has_quorum;
use crate::disk::DiskId;
use baton_core::Round;
use baton_core::protocol::{Activated, Configuration, Message, Record};

#[derive(Default)]
pub struct Promises {
    durable: BTreeMap<DiskId, Round>,
}

fn promise(record: &Record) -> Option<Round> {
    match record {
        Record::Promise(round) => Some(*round),
        Record::Vote(vote, _) => Some(vote.mark.round),
        _ => None,
    }
}

impl Promises {
    fn of(&self, disk: DiskId) -> Round {
        self.durable.get(&disk).copied().unwrap_or(Round::NONE)
    }

    pub fn on_start(&self, disk: DiskId, replayed: Round) {
        let promised = self.of(disk);
        assert!(
            replayed >= promised,
            "promises: {disk} starts with round {replayed} after promising {promised}"
        );
    }

    pub fn on_append(&self, disk: DiskId, record: &Record) {
        if let Some(round) = promise(record) {
            let promised = self.of(disk);
            assert!(
                round >= promised,
                "promises: {disk} joins round {round} after promising {promised}"
            );
        }
    }

    pub fn on_durable(&mut self, disk: DiskId, record: &Record) {
        if let Some(round) = promise(record) {
            self.durable.insert(disk, round.max(self.of(disk)));
        }
    }

    pub fn on_activation(&self, configuration: &Configuration, round: Round) {
        assert!(
            has_quorum(configuration, |disk| self.of(disk) >= round),
            "promises: round {round} is active, and no quorum of voters has promised it"
        );
    }

    pub fn on_send(&self, disk: DiskId, message: &Message) {
        if let Message::Activate(round)
        | Message::Activated(Activated { round, .. })
        | Message::Prepared { round, .. }
        | Message::Accepted { round, .. } = *message
        {
            assert!(
                round <= self.of(disk),
                "promises: {disk} speaks for round {round} before its promise is durable"
            );
        }
    }
}

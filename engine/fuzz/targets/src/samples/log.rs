//! Batches, barriers and records.

use baton_core::protocol::entry::{self, Action, Entry, RequestId, WriteOrder};
use baton_core::protocol::*;
use baton_core::{
    Batch, Epoch, Level, Mark, NodeSet, Position, Quota, Round, Slot, Timestamp, Version,
};
use baton_tuning::NodeId;

pub const NODE: NodeId = NodeId::new(1);
pub const SLOT: Slot = Slot::new(5);
pub const TIME: Timestamp = Timestamp::from_millis(1 << 40);
pub const ROUND: Round = Round {
    epoch: Epoch(1),
    number: 2,
    coordinator: NODE,
};
pub const MARK: Mark = Mark {
    round: ROUND,
    decided: SLOT,
};

pub const SIGHTING: Sighting = Sighting {
    disk: Disk::Founder,
    epoch: Epoch(1),
    start: Start {
        number: 1,
        nonce: Nonce(7),
    },
    reached: Position(9),
    at_nanos: 11,
};
pub const DIVERGENCE: Divergence = Divergence {
    slot: SLOT,
    difference: Difference::Answered,
};

pub fn founders() -> NodeSet {
    [1, 2, 3].map(NodeId::new).into_iter().collect()
}

pub fn run() -> Run {
    super::table::operations()[4..8].iter().collect()
}

/// A session's life, with a retry, and a second session that stays open with its replies.
pub fn entries() -> Vec<Entry> {
    let write = |session, sequence| {
        let order = WriteOrder {
            session: SessionId(session),
            sequence: Sequence(sequence),
            oldest: Sequence(0),
        };
        Action::Write(order, run())
    };
    let opening = [Action::Open, Action::Open, write(1, 0), write(1, 0)];
    let closing = [write(2, 0), Action::Tick, Action::Close(SessionId(1))];
    let actions = opening.into_iter().chain(closing);
    let numbered = actions.zip((1..).map(RequestId));
    numbered.map(|(action, id)| Entry { id, action }).collect()
}

pub fn batch() -> Batch {
    entry::pack(TIME, Quota(1 << 20), 0, entries().into_iter())
}

pub fn changes() -> [Change; 5] {
    let (id, address) = (NodeId::new(4), || "db4.example:7101".to_owned());
    let disk = |byte| Disk::Joined([byte; 16]);
    #[rustfmt::skip]
    let changes = [
        Change::Add { id, disk: disk(1), address: address() },
        Change::Replace { id, disk: disk(2), address: address() },
        Change::Promote { id },
        Change::Move { id: NODE, address: address() },
        Change::Remove { id },
    ];
    changes
}

/// One for each change and then for a new level and an admission, for the slots from 1 on.
pub fn barriers() -> Vec<Batch> {
    let mut all = vec![Configuration::founding(founders())];
    for change in changes() {
        all.extend(all[all.len() - 1].after(&change).unwrap());
    }
    all.push(all[all.len() - 1].upgraded(Level::SECOND, Version::FIRST));
    all.extend(all[all.len() - 1].admitting(NODE, Disk::Founder, Nonce(7)));
    for (configuration, start) in all.iter_mut().zip(1..) {
        configuration.start = Slot::new(start);
    }
    all.iter().filter_map(Configuration::barrier).collect()
}

pub fn accept() -> Accept {
    Accept {
        mark: MARK,
        slot: SLOT,
        batch: batch(),
    }
}

fn summary() -> Summary {
    Summary {
        promised: ROUND,
        free: SLOT,
        decided: SLOT,
        barrier: barriers().pop(),
        memory: Memory::Whole(Epoch(1)),
        history: History {
            starts: vec![(SIGHTING.start, Some(SIGHTING.reached))],
            sightings: vec![(NODE, SIGHTING)],
        },
        distrust: Distrust {
            divergence: Some(DIVERGENCE),
            rebuild: Some(SLOT),
        },
    }
}

pub fn records() -> [Record; 9] {
    [
        Record::Promise(ROUND),
        Record::Vote(accept(), Order::Unknown),
        Record::Vote(accept(), Order::Highest),
        Record::Summary(Box::new(summary())),
        Record::Learned {
            slot: SLOT,
            batch: batch(),
        },
        Record::Mark(MARK),
        Record::Chosen(SLOT, ROUND),
        Record::Checkpoint {
            promised: ROUND,
            compacted: SLOT,
            barrier: barriers().pop(),
        },
        Record::Level(Level::SECOND),
    ]
}

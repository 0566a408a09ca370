//! What must hold of a shard's state, whichever input it came from.

use baton_core::protocol::{Disk, Record, StopReason};
use baton_core::{Batch, Context, Level, Options, Position, Replay, Salvage, Slot, State};
use baton_core::{Snapshot, StateMachine};
use baton_table::{Query, Table};
use baton_tuning::ShardId;

use crate::samples::CLUSTER;
use crate::samples::log::{NODE, TIME, founders};

/// Applies decided batches as a starting node does, and writes the state out.
pub fn apply(state: State, batches: &[Batch]) -> Result<Vec<u8>, StopReason> {
    let options = Options {
        me: NODE,
        disk: Disk::Founder,
        founders: founders(),
        shard: ShardId::new(0),
        shards: 1,
        may_idle: false,
        settings: CLUSTER.settings.clone(),
        supported: Level::LATEST,
        machine: "test",
        version: baton_core::Version::FIRST,
        has_role: false,
        seed: 0,
    };
    let mut replay = Replay::new(options, state, None)?;
    for (batch, number) in batches.iter().cloned().zip(0..) {
        let slot = Slot::new(number);
        let record = Record::Learned { slot, batch };
        let (head, batch) = record.encode();
        replay.record(Position(number + 1), &[&head, &*batch].concat())?;
    }
    let salvage =
        Salvage::of::<baton_core::MachineError>(replay, |_| unreachable!("all has been applied"));
    let salvage = salvage.expect("the table fails on no input");
    let mut bytes = Vec::new();
    salvage.state.write_to(&mut bytes).unwrap();
    Ok(bytes)
}

/// Checks that the state which Baton wrote is read back, to its last byte.
pub fn check_written(mut bytes: &[u8]) -> State {
    let state = State::restore::<Table>(Slot::default(), &mut bytes)
        .expect("a state that was written can be read");
    assert_eq!(bytes, [0; 0]);
    state
}

/// Checks that a snapshot of `table` gives a table with the same contents.
pub fn check_table(table: Table) {
    let mut bytes = Vec::new();
    table.snapshot().write_to(&mut bytes).unwrap();
    let restored = Table::restore(&mut &bytes[..]).expect("a table that was written can be read");
    let contents = |table: &Table| {
        let (context, mut replies) = (Context::new(Slot::new(0), TIME), Vec::new());
        table.query(&context, &Query::Digest.to_vec(), &mut replies);
        table.query(&context, &Query::Len.to_vec(), &mut replies);
        (replies, table.next_deadline())
    };
    assert_eq!(contents(&restored), contents(&table));
}

//! Runs, records, batches and barriers.

use baton_core::protocol::entry::{self, Action, Entry};
use baton_core::protocol::{Configuration, Items, Record, Run};
use baton_core::{Batch, Level, SessionLimits, State};
use baton_table::Table;

use super::stream::repair_frame;
use crate::bounds::{in_memory, in_proportion};
use crate::input::{choices, join, parts};
use crate::{samples, state};

pub fn check_run(bytes: &[u8]) {
    let mut run = Items::new(bytes);
    let items = Vec::from_iter(run.by_ref());
    assert_eq!(Items::new(bytes).count(), items.len());
    let packed = Run::from_iter(&items);
    assert_eq!(Vec::from_iter(packed.iter()), items);
    assert!(packed.as_bytes().len() + run.rest().len() <= bytes.len());
}

pub fn run_seeds() -> Vec<Vec<u8>> {
    let runs = [samples::log::run(), Run::from_iter([b"one", b"two"])];
    runs.map(|run| run.as_bytes().to_vec()).into()
}

fn encode(record: &Record) -> Vec<u8> {
    let (head, batch) = record.encode();
    [&head, &*batch].concat()
}

pub fn check_record(input: &[u8]) {
    let ([repairs], bytes) = choices(input);
    let bytes = &mut bytes.to_vec();
    if repairs % 2 == 1 {
        bytes.get_mut(Record::HEAD_BYTES..).and_then(repair_frame);
    }
    if let Some(record) = in_memory(in_proportion(bytes), || Record::decode(bytes)) {
        assert_eq!(Record::decode(&encode(&record)), Some(record));
    }
}

pub fn record_seeds() -> Vec<Vec<u8>> {
    let seeds = |record| [0, 1].map(|repairs| join(&[repairs], &[encode(record)]));
    samples::log::records().iter().flat_map(seeds).collect()
}

/// Each part is a decided batch. They are read, and then applied in a row.
pub fn check_batches(input: &[u8]) {
    let ([repairs, sessions, reply_bytes], rest) = choices(input);
    let batch_of = |part: &[u8]| {
        let mut bytes = part.to_vec();
        if repairs % 2 == 1 && bytes.starts_with(&[0xff; 8]) {
            repair_frame(&mut bytes[8..]);
        }
        Batch(bytes.into())
    };
    let batches = Vec::from_iter(parts(rest).map(batch_of));
    for batch in &batches {
        in_memory(in_proportion(&batch.0), || {
            entry::unpack(batch).1.map_while(|it| it).for_each(drop);
            check_barrier(batch);
        });
        // It makes copies of its own.
        check_entries(batch);
    }
    // A level that falls breaks the protocol, and is meant to stop the node.
    let opened = |batch| Configuration::of_barrier(batch, Level::LATEST).ok()?;
    if !batches
        .iter()
        .filter_map(opened)
        .is_sorted_by_key(|it| it.level)
    {
        return;
    }
    // Limits this small are reached by a few entries.
    let limits = SessionLimits {
        sessions: u32::from(sessions) + 1,
        session_reply_bytes: 4 * u32::from(reply_bytes),
        reply_bytes: 6 * u32::from(reply_bytes),
    };
    if let Ok(bytes) = state::apply(State::new::<Table>(limits), &batches) {
        state::check_written(&bytes);
    }
}

fn check_entries(batch: &Batch) {
    let (time, entries) = entry::unpack(batch);
    let owned = |Entry { id, action }: Entry<Items<'_>>| {
        let action = match action {
            Action::Tick => Action::Tick,
            Action::Open => Action::Open,
            Action::Close(session) => Action::Close(session),
            Action::Write(order, commands) => Action::Write(order, commands.collect()),
        };
        Entry { id, action }
    };
    let entries = Vec::from_iter(entries.map_while(|it| it.map(owned)));
    let packed = entry::pack(time, entry::quota(batch), 0, entries.iter().cloned());
    let (time_again, again) = entry::unpack(&packed);
    let again = Vec::from_iter(again.map(|it| owned(it.unwrap())));
    assert_eq!((time_again, again), (time, entries));
}

fn check_barrier(batch: &Batch) {
    let Ok(Some(configuration)) = Configuration::of_barrier(batch, Level::LATEST) else {
        return;
    };
    let barrier = configuration.barrier().expect("it opens an epoch");
    let again = Configuration::of_barrier(&barrier, Level::LATEST);
    assert_eq!(again, Ok(Some(configuration.clone())));
    let members = configuration.members.iter().map(|member| member.id);
    assert!(configuration.membership().all().iter().eq(members));
    assert!(configuration.membership_changes() <= configuration.epoch.0);
}

pub fn batch_seeds() -> Vec<Vec<u8>> {
    let (batch, barriers) = (samples::log::batch().0, samples::log::barriers());
    let mut seeds = vec![join(&[0, 1, 40], &[&batch, &batch])];
    for (repairs, barrier) in (0..).zip(&barriers) {
        seeds.push(join(&[repairs, 9, 255], &[&batch, &barrier.0]));
    }
    seeds
}

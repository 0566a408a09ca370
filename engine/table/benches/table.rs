//! The cost of a set, and the longest that a large table holds up its shard.
//!
//! `cargo bench --bench table`. It needs about 2 GiB of memory. Times are the
//! thread's CPU time, page faults included, so other processes count for less.

use std::hint::black_box;
use std::time::Duration;

use baton_core::{Context, Quota, Slot, Snapshot, StateMachine, Tidying, Timestamp};
use baton_table::{Command, Table};
use rustix::time::{ClockId, clock_gettime};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const BATCH: u64 = 3_500;
const SMALL: u64 = 100_000;
const LARGE: u64 = 10_000_000;

fn main() -> std::io::Result<()> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut overwrite =
        |table: &mut Table, keys, quota| apply(table, (0..BATCH).map(|_| rng.u64(..keys)), quota);

    let mut table = Table::default();
    grow(&mut table, SMALL);
    let bytes = table.usage().bytes;
    for (name, quota) in [
        ("overwrite, 100,000 keys", Quota::UNLIMITED),
        ("the same, at half of a quota", Quota(2 * bytes)),
        ("the same, with the quota used up", Quota(bytes)),
    ] {
        let batches = (0..2_000).map(|_| overwrite(&mut table, SMALL, quota));
        report(name, batches.collect());
    }
    let mut overwrite = |table: &mut Table, keys| overwrite(table, keys, Quota::UNLIMITED);

    let mut table = Table::default();
    report("growth to 10 million keys", grow(&mut table, LARGE));
    report(
        "overwrite, 10 million keys",
        (0..500).map(|_| overwrite(&mut table, LARGE)).collect(),
    );

    let (snapshot, freeze) = timed(|| table.snapshot());
    println!("freeze: {freeze:.1?}");
    let batches: Vec<_> = (0..500).map(|_| overwrite(&mut table, LARGE)).collect();
    println!("first batch after the freeze: {:.1?}", batches[0]);
    report("overwrite while frozen", batches);

    let mut bytes = Vec::new();
    let (written, time) = timed(|| snapshot.write_to(&mut bytes));
    written?;
    println!("write {} MB: {time:.1?}", bytes.len() / 1_000_000);
    let mut slices = Vec::new();
    while let (Tidying::Unfinished, time) = timed(|| table.tidy()) {
        slices.push(time);
    }
    let (all, longest): (Duration, _) = (slices.iter().sum(), slices.iter().max());
    println!(
        "tidy: {all:.1?}, in slices of at most {:.1?}",
        longest.unwrap_or(&all)
    );
    drop(table);
    let (restored, time) = timed(|| Table::restore(&mut bytes.as_slice()));
    println!("restore: {time:.1?}");
    restored.map(drop)
}

fn grow(table: &mut Table, keys: u64) -> Vec<Duration> {
    let starts = (0..keys).step_by(BATCH as usize);
    starts
        .map(|start| apply(table, start..keys.min(start + BATCH), Quota::UNLIMITED))
        .collect()
}

/// Times one slot of sets of 8-byte keys and values.
fn apply(table: &mut Table, keys: impl Iterator<Item = u64>, quota: Quota) -> Duration {
    let mut batch = Vec::new();
    for key in keys {
        let key = &key.to_le_bytes();
        Command::Set { key, value: key }.encode(&mut batch);
    }
    let context = Context::new(Slot::new(0), Timestamp::default());
    let (context, mut reply) = (black_box(context.with_quota(quota)), Vec::new());
    let start = cpu_time();
    for command in batch.chunks(18) {
        reply.clear();
        table.apply(&context, black_box(command), &mut reply);
    }
    black_box(table.next_deadline());
    cpu_time() - start
}

fn cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let start = cpu_time();
    (work(), cpu_time() - start)
}

fn report(name: &str, mut batches: Vec<Duration>) {
    batches.sort();
    let at = |percent: usize| batches[(batches.len() - 1) * percent / 100];
    println!(
        "{name}: median {:.0?} a set; a batch of {BATCH} takes {:.1?} at p99, {:.1?} at most",
        at(50) / BATCH as u32,
        at(99),
        at(100),
    );
}

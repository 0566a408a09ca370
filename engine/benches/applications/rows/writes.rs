//! Writes to redb through three nodes, against three stores that do nothing else.

use std::time::Instant;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::Row;
use crate::bare::{BareJob, Rhythm};
use crate::child::Job;
use crate::load::Puts;
use crate::machines::{Counts, KeyValue, Kind, Query, Summary, Tally};
use crate::options::Options;
use crate::process::Process;
use crate::report::{Unit, figure};
use crate::testbed::{NODES, Testbed, check_replicas};

const BASELINES: [&str; 2] = [
    "bare stores that sync every batch",
    "bare stores that commit as Baton's did",
];

/// What Baton did in one round, for the bare stores to repeat.
struct Replicated {
    rate: f64,
    writes: u64,
    writes_per_batch: f64,
    rhythm: Rhythm,
    summary: Summary,
}

pub fn run(options: &Options) -> Result<()> {
    let mut rounds = Vec::new();
    for round in 0..options.rounds.get() {
        let baton = replicated(options)?;
        let every_batch = Rhythm {
            writes_per_commit: baton.writes_per_batch,
            writes_per_sync: baton.writes_per_batch,
        };
        let mut rates = [0.0; 2];
        for turn in [round % 2, 1 - round % 2] {
            rates[turn] = bare(options, &baton, [every_batch, baton.rhythm][turn])?;
        }
        rounds.push((baton, rates));
    }

    let of_baton = |what, unit, of: fn(&Replicated) -> f64| {
        figure(Row::Writes, what, unit, rounds.iter().map(|it| of(&it.0)));
    };
    of_baton("through Baton", Unit::PerSecond, |it| it.rate);
    of_baton("in a batch", Unit::Count, |it| it.writes_per_batch);
    of_baton("in a commit", Unit::Count, |it| it.rhythm.writes_per_commit);
    of_baton("between syncs", Unit::Count, |it| it.rhythm.writes_per_sync);
    for (at, baseline) in BASELINES.into_iter().enumerate() {
        let rates = rounds.iter().map(|(_, rates)| rates[at]);
        figure(Row::Writes, baseline, Unit::PerSecond, rates);
        let ratios = rounds.iter().map(|(baton, rates)| baton.rate / rates[at]);
        let what = format!("Baton over {baseline}");
        figure(Row::Writes, what, Unit::Ratio, ratios);
    }
    Ok(())
}

fn replicated(options: &Options) -> Result<Replicated> {
    let cache_bytes = options.cache.as_u64().try_into()?;
    let mut testbed = Testbed::start(options, Kind::KeyValue { cache_bytes })?;
    let client = testbed.builder().build_for()?;
    let mut puts = Puts::new(options.keys, options.value);
    puts.fill(&client, options.in_flight)?;
    testbed.check::<KeyValue>(&Query::Key(0), puts.tally)?;
    take_counts(&mut testbed, options.keys.get())?;

    let began = Instant::now();
    let goes_on = |sent: Tally| {
        // Reading the clock for every write would take CPU time from the nodes.
        !(sent.writes + 1 - options.keys.get()).is_multiple_of(64) || began.elapsed() < options.time
    };
    puts.send_while(&client, options.in_flight, goes_on)?;
    // A follower may lag behind the acknowledgements, and its work counts too.
    testbed.check::<KeyValue>(&Query::Key(0), puts.tally)?;
    let time = began.elapsed();

    let writes = puts.tally.writes - options.keys.get();
    let counts = take_counts(&mut testbed, writes)?;
    let summary = testbed.check::<KeyValue>(&Query::All, puts.tally)?;
    testbed.finish()?;
    let writes_per = |count: u64| counts.writes as f64 / count as f64;
    Ok(Replicated {
        rate: writes as f64 / time.as_secs_f64(),
        writes,
        writes_per_batch: writes_per(counts.batches),
        rhythm: Rhythm {
            writes_per_commit: writes_per(counts.commits),
            writes_per_sync: writes_per(counts.syncs),
        },
        summary,
    })
}

/// The sum over the nodes since the last call. Each must have applied the `writes` made since.
fn take_counts(testbed: &mut Testbed, writes: u64) -> Result<Counts> {
    testbed.wait_for_syncs()?;
    let mut sum = Counts::default();
    for node in NODES {
        let process = testbed.process(node);
        process.prompt()?;
        let counts: Counts = process.receive()?;
        ensure!(
            counts.writes == writes,
            "node {node} has applied {} of {writes} writes; if it fell behind and took a snapshot, \
             raise `log.retain_bytes` with --set",
            counts.writes
        );
        sum.writes += counts.writes;
        sum.batches += counts.batches;
        sum.commits += counts.commits;
        sum.syncs += counts.syncs;
    }
    Ok(sum)
}

/// The rate at which three stores at once make the writes that `baton` made.
fn bare(options: &Options, baton: &Replicated, rhythm: Rhythm) -> Result<f64> {
    let dirs = NODES.map(|_| TempDir::new_in(&options.dir));
    let dirs = dirs.into_iter().collect::<Result<Vec<_>, _>>()?;
    let spawn = |dir: &TempDir| {
        Process::spawn(&Job::Bare(BareJob {
            dir: dir.path().to_owned(),
            cache_bytes: options.cache.as_u64().try_into()?,
            keys: options.keys,
            value_bytes: options.value,
            writes: baton.writes,
            rhythm,
        }))
    };
    let mut stores = dirs.iter().map(spawn).collect::<Result<Vec<_>>>()?;
    stores.iter().try_for_each(Process::receive::<()>)?;

    let began = Instant::now();
    stores.iter_mut().try_for_each(Process::prompt)?;
    stores.iter().try_for_each(Process::receive::<()>)?;
    let time = began.elapsed();

    stores.iter_mut().try_for_each(Process::prompt)?;
    let summary = check_replicas(stores.iter().map(Process::receive), baton.summary.tally)?;
    ensure!(
        summary == baton.summary,
        "the bare stores hold other values than Baton's"
    );
    stores.into_iter().try_for_each(Process::stop)?;
    Ok(baton.writes as f64 / time.as_secs_f64())
}

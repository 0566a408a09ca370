//! The same inserts into a hash map, as rkyv commands and as raw bytes.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use baton_engine::{Batch, BatchReply, TypedBatch};

use super::Row;
use crate::load::{closed_loop, wait_for_batch};
use crate::machines::{Insert, Kind, Summary, Tally, TypedMap};
use crate::options::Options;
use crate::report::{Unit, figure};
use crate::testbed::{NODES, SHARD, Testbed, check_replicas};

pub fn run(options: &Options) -> Result<()> {
    let mut rounds = Vec::new();
    for round in 0..options.rounds.get() {
        let mut rates = [0.0; 2];
        for turn in [round % 2, 1 - round % 2] {
            rates[turn] = [raw, typed][turn](options)?;
        }
        rounds.push(rates);
    }
    for (at, what) in ["raw inserts", "typed inserts"].into_iter().enumerate() {
        let rates = rounds.iter().map(|it| it[at]);
        figure(Row::Typed, what, Unit::PerSecond, rates);
    }
    let ratios = rounds.iter().map(|[raw, typed]| typed / raw);
    figure(Row::Typed, "typed over raw", Unit::Ratio, ratios);
    Ok(())
}

fn raw(options: &Options) -> Result<f64> {
    let testbed = Testbed::start(options, Kind::RawMap)?;
    let (client, mut batch) = (testbed.builder().build()?, Batch::new());
    let send = |inserts: &mut Inserts| {
        for _ in 0..options.batch {
            batch.push(&inserts.draw().to_bytes());
        }
        Ok(client.write_batch(SHARD, &mut batch))
    };
    let wait = |reply: BatchReply| {
        let is_applied = reply.wait()?.iter().all(<[u8]>::is_empty);
        ensure!(is_applied, "an insert was refused");
        Ok(())
    };
    let (rate, acknowledged) = peak(options, send, wait)?;
    let summary = |node| {
        let client = testbed.builder().nodes([node]).build()?;
        Ok(Summary::read(&mut &client.read(SHARD, b"").wait()?[..])?)
    };
    check_replicas(NODES.map(summary), acknowledged)?;
    testbed.finish().map(|()| rate)
}

fn typed(options: &Options) -> Result<f64> {
    let testbed = Testbed::start(options, Kind::TypedMap)?;
    let (client, mut batch) = (testbed.builder().build_for()?, TypedBatch::new());
    let send = |inserts: &mut Inserts| {
        for _ in 0..options.batch {
            batch.push(&inserts.draw())?;
        }
        Ok(client.write_batch(SHARD, &mut batch))
    };
    let (rate, acknowledged) = peak(options, send, wait_for_batch::<TypedMap>)?;
    testbed.check::<TypedMap>(&(), acknowledged)?;
    testbed.finish().map(|()| rate)
}

/// Inserts a second after a warm-up, and all that was acknowledged.
fn peak<R>(
    options: &Options,
    mut send: impl FnMut(&mut Inserts) -> Result<R>,
    wait: impl Fn(R) -> Result<()>,
) -> Result<(f64, Tally)> {
    let mut inserts = Inserts {
        keys: options.keys.get(),
        rng: fastrand::Rng::with_seed(1),
        tally: Tally::default(),
    };
    let mut run_for = |time: Duration| {
        let (began, before) = (Instant::now(), inserts.tally.writes);
        let send = || ((began.elapsed() < time).then(|| send(&mut inserts))).transpose();
        closed_loop(options.in_flight, send, &wait)?;
        anyhow::Ok((inserts.tally.writes - before) as f64 / began.elapsed().as_secs_f64())
    };
    run_for(options.time / 4)?;
    Ok((run_for(options.time)?, inserts.tally))
}

struct Inserts {
    keys: u64,
    rng: fastrand::Rng,
    tally: Tally,
}

impl Inserts {
    #[inline]
    fn draw(&mut self) -> Insert {
        let value = self.rng.u64(..);
        self.tally.add(value);
        let key = ((u128::from(value) * u128::from(self.keys)) >> 64) as u64;
        Insert { key, value }
    }
}

//! A large state on disk: the nodes' memory, a restart, and a takeover by a node that has none of it.

use std::num::NonZeroU64;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use baton_engine::{LocalCluster, NodeId, Slot};
use bytesize::ByteSize;

use super::Row;
use crate::load::{Puts, longest_pause, under_load};
use crate::machines::{KeyValue, Kind, Put, Query, Tally};
use crate::options::Options;
use crate::report::{Unit, figure, milliseconds};
use crate::testbed::{NODES, SHARD, Testbed, wait_for};

const COORDINATOR: NodeId = NODES[0];
/// It never coordinates, and has the steady load.
const BYSTANDER: NodeId = NODES[1];
/// It restarts, and loses its state.
const SUBJECT: NodeId = NODES[2];

/// The steady load goes round this many keys, which lie behind those of the state.
const STEADY_KEYS: u64 = 1000;

pub fn run(options: &Options) -> Result<()> {
    let mut small = Loaded::new(options, options.small)?;
    let mut large = Loaded::new(options, options.large)?;
    let loading = large.peak_memory()?;

    let mut restarts = Vec::new();
    for round in 0..options.restarts.get() {
        let mut times = [Restart::default(); 2];
        for turn in [round % 2, 1 - round % 2] {
            times[turn] = [&mut small, &mut large][turn].restart()?;
        }
        restarts.push(times);
    }
    small.finish()?;

    let takeovers = (0..options.rounds.get()).map(|_| large.take_over(options));
    let takeovers = takeovers.collect::<Result<Vec<_>>>()?;
    large.finish()?;
    report(options, loading, &restarts, &takeovers);
    Ok(())
}

fn report(options: &Options, loading: [f64; 3], restarts: &[[Restart; 2]], takeovers: &[Takeover]) {
    let [small, large] = [options.small, options.large].map(|it| it.display().si());
    for (node, peak) in NODES.iter().zip(loading) {
        let what = format!("peak resident memory of node {node}, loading {large}");
        figure(Row::State, what, Unit::Mebibytes, [peak]);
    }
    for (at, node) in NODES.into_iter().enumerate() {
        let part = match node {
            SUBJECT => "fetching and installing a snapshot",
            _ => "while it or its peer sends a snapshot",
        };
        let what = format!("peak resident memory of node {node}, {part}");
        let peaks = takeovers.iter().map(|it| it.peak_memory[at]);
        figure(Row::State, what, Unit::Mebibytes, peaks);
    }
    for (at, size) in [&small, &large].into_iter().enumerate() {
        let time = |end, of: fn(Restart) -> Duration| {
            let what = format!("restart with {size}, until it {end}");
            let times = restarts.iter().map(|it| milliseconds(of(it[at])));
            figure(Row::State, what, Unit::Milliseconds, times);
        };
        time("listens", |it| it.listens);
        time("answers", |it| it.answers);
    }
    let what = format!("restart with {large} over that with {small}, until it answers");
    let ratios = restarts
        .iter()
        .map(|[small, large]| large.answers.div_duration_f64(small.answers));
    figure(Row::State, what, Unit::Ratio, ratios);

    let time = |what, of: fn(&Takeover) -> Duration| {
        let times = takeovers.iter().map(of).map(milliseconds);
        figure(Row::State, what, Unit::Milliseconds, times);
    };
    time("longest pause with no fault", |it| it.faultless_pause);
    time("longest pause at a takeover with no state", |it| it.pause);
    time("longest pause until it has the state", |it| {
        it.recovery_pause
    });
    time("time until it has the state", |it| it.recovery);
}

/// From the start of the process. Its store is open when it listens, and the rest is finding its peers.
#[derive(Clone, Copy, Default)]
struct Restart {
    listens: Duration,
    answers: Duration,
}

struct Takeover {
    faultless_pause: Duration,
    pause: Duration,
    recovery_pause: Duration,
    recovery: Duration,
    peak_memory: [f64; 3],
}

/// A cluster that holds a state.
struct Loaded {
    testbed: Testbed,
    keys: u64,
    acknowledged: Tally,
}

impl Loaded {
    fn new(options: &Options, size: ByteSize) -> Result<Self> {
        let keys = NonZeroU64::new(size.as_u64() / options.state_value as u64)
            .context("--small and --large must each hold at least one --state-value")?;
        let local = LocalCluster::new(3).set("recovery", "budget", &options.budget);
        let cache_bytes = options.cache.as_u64().try_into()?;
        let testbed = Testbed::start_with(options, Kind::KeyValue { cache_bytes }, local)?;
        let mut puts = Puts::new(keys, options.state_value);
        puts.fill(&testbed.builder().build_for()?, options.in_flight)?;
        let loaded = Self {
            testbed,
            keys: keys.get(),
            acknowledged: puts.tally,
        };
        loaded.settle()?;
        Ok(loaded)
    }

    /// Waits until every node has all writes in its store and on its disk, and the roles are as named.
    fn settle(&self) -> Result<()> {
        (self.testbed).check::<KeyValue>(&Query::Key(0), self.acknowledged)?;
        self.testbed.wait_for_syncs()?;
        self.testbed.transfer(COORDINATOR)
    }

    fn peak_memory(&mut self) -> Result<[f64; 3]> {
        let [first, second, third] = NODES.map(|node| self.testbed.process(node).peak_memory());
        Ok([first?, second?, third?])
    }

    fn restart(&mut self) -> Result<Restart> {
        self.testbed.stop_node(SUBJECT)?;
        let began = Instant::now();
        self.testbed.start_node(SUBJECT)?;
        let listens = began.elapsed();
        // A client that had been dialling all along would add its back-off.
        let client = self.testbed.client_at::<KeyValue>(SUBJECT)?;
        let summary = client.read(SHARD, &Query::Key(self.keys / 2)).wait()?;
        let answers = began.elapsed();
        ensure!(
            summary.tally == self.acknowledged,
            "a restart has changed the state"
        );
        Ok(Restart { listens, answers })
    }

    fn take_over(&mut self, options: &Options) -> Result<Takeover> {
        self.settle()?;
        let statuses = self.testbed.statuses()?;
        ensure!(
            statuses.iter().all(|it| it.compacted > Slot::new(0)),
            "a log still holds the whole state; raise --large, or lower `log.retain_bytes` and \
             `log.segment_bytes` with --set"
        );
        let client = self.testbed.client_at::<KeyValue>(BYSTANDER)?;
        let (testbed, acknowledged) = (&mut self.testbed, &mut self.acknowledged);
        let send = || {
            let stamp = acknowledged.writes;
            acknowledged.add(stamp);
            let (key, value) = (self.keys + stamp % STEADY_KEYS, stamp.to_le_bytes().into());
            client.write(SHARD, &Put { key, value })
        };
        let action = || lose_state_and_take_over(testbed, options.time);
        let (times, writes) = under_load(options.rate, send, action)?;
        let pause = |from, to| longest_pause(&writes, from, to);
        Ok(Takeover {
            faultless_pause: pause(times.began, times.began + options.time),
            pause: pause(times.transferred, times.transferred + options.time),
            recovery_pause: pause(times.transferred, times.recovered),
            recovery: times.recovered - times.transferred,
            peak_memory: self.peak_memory()?,
        })
    }

    fn finish(self) -> Result<()> {
        (self.testbed).check::<KeyValue>(&Query::All, self.acknowledged)?;
        self.testbed.finish()
    }
}

struct Times {
    began: Instant,
    /// When the transfer was asked for.
    transferred: Instant,
    recovered: Instant,
}

/// It lets `time` pass before the fault, and at least as much from the transfer on.
fn lose_state_and_take_over(testbed: &mut Testbed, time: Duration) -> Result<Times> {
    let began = Instant::now();
    sleep(time);
    testbed.stop_node(SUBJECT)?;
    std::fs::remove_dir_all(testbed.machine_dir(SUBJECT))?;
    for node in [COORDINATOR, BYSTANDER] {
        testbed.process(node).reset_peak_memory()?;
    }
    testbed.start_node(SUBJECT)?;

    let transferred = Instant::now();
    testbed.transfer(SUBJECT)?;
    let status = testbed.status(SUBJECT)?;
    ensure!(
        status.snapshots_installed == 0,
        "the node had its state back before it took over; lower --budget, or raise --large"
    );
    wait_for("a snapshot to be installed", || {
        let status = testbed.status(SUBJECT)?;
        Ok((status.snapshots_installed > 0 && !status.recovering).then_some(()))
    })?;
    let client = testbed.client_at::<KeyValue>(SUBJECT)?;
    client.read(SHARD, &Query::Key(0)).wait()?;
    let recovered = Instant::now();
    sleep(time.saturating_sub(transferred.elapsed()));
    Ok(Times {
        began,
        transferred,
        recovered,
    })
}

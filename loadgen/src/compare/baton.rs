//! Baton's side of the comparison.

use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use baton_engine::{Admin, Client};
use baton_tuning::{LocalCluster, Profile};

use super::counters::{self, Perf};
use super::figures::Metric;
use super::options::{Part, System};
use super::round::{CpuTimes, Round, nanos_each};
use super::{benchmark, programs};
use crate::interrupt;
use crate::load::{Load, Outcome, Pace, Plan, Workload};
use crate::testbed::{PATIENCE, Testbed, Usage};

const BATON: System = System::Baton;
const NAME: &str = "baton";
const NODES: u8 = 3;

pub(super) fn measure(round: &mut Round<'_>) -> Result<()> {
    round.announce(NAME);
    let options = round.options;
    let cluster = options.cluster(NODES, options.shards);
    let redis = options.has(Part::RedisBenchmark);
    let mut target = Target::start(round, NODES, cluster.redis(redis))?;
    target.flood(round, options.warm_up())?;

    round.part(BATON, Part::Peak, |round| target.peak(round));
    round.part(BATON, Part::Reads, |round| {
        let outcome = target.timed(round, Part::Reads, options.peak_pace())?;
        round.record(NAME, Metric::ReadsPerS, outcome.achieved_per_second());
        Ok(())
    });
    let single = Pace::Closed(NonZeroU64::MIN);
    let paced = Pace::per_second(options.rate);
    for (part, pace) in [(Part::Single, single), (Part::Paced, paced)] {
        round.part(BATON, part, |it| target.timed(it, part, pace).map(drop));
    }
    round.part(BATON, Part::Calls, |round| target.calls(round));
    // Last, since its keys are others, and double the table.
    round.part(BATON, Part::RedisBenchmark, |round| {
        let address = target.testbed.cluster().nodes[0].redis.as_ref();
        let port = address.context("node 1 has no Redis address")?.port();
        benchmark::measure(round, BATON, port)
    });
    target.testbed.ensure_alive()
}

/// The worst of three `laptop` nodes that have had no load. `--profile` and `--set` do not apply.
pub(super) fn measure_idle(round: &mut Round<'_>) -> Result<()> {
    round.announce("an idle cluster");
    let cluster = LocalCluster::new(NODES.into()).profile(Profile::Laptop);
    let target = Target::start(round, NODES, cluster.shards(round.options.shards))?;
    // The kernel reports CPU time in steps of 10 ms, which an idle node takes long to fill.
    let time = round.options.duration * 2;
    interrupt::sleep(round.options.duration / 2)?;
    let ((), used) = CpuTimes::during(&target.pids, || Ok(interrupt::sleep(time)?))?;
    let busiest = used.nodes.into_iter().max().unwrap_or_default();
    let share = busiest.div_duration_f64(time);
    round.record(NAME, Metric::IdleCpuPercent, share * 100.0);
    let mut resident = 0;
    for &pid in &target.pids {
        resident = resident.max(Usage::of(pid)?.resident_bytes);
    }
    round.record(NAME, Metric::IdleMib, resident as f64 / f64::from(1 << 20));
    Ok(())
}

pub(super) fn measure_scaling(round: &mut Round<'_>) {
    let options = round.options;
    let replicated = options.scaling_shards.iter().map(|&shards| (NODES, shards));
    for (nodes, shards) in [(1, 1), (1, 2)].into_iter().chain(replicated) {
        let subject = scaled(nodes, shards);
        round.attempt(&subject, |round| {
            round.announce(&subject);
            let target = Target::start(round, nodes, options.cluster(nodes, shards))?;
            target.flood(round, options.warm_up())?;
            let flood = || target.flood(round, options.duration);
            let (outcome, used) = CpuTimes::during(&target.pids, flood)?;
            let cost = nanos_each(used.per_node(), outcome.counts().acknowledged);
            round.record(&subject, Metric::PeakPerS, outcome.achieved_per_second());
            round.record(&subject, Metric::CpuNsPerWrite, cost);
            Ok(())
        });
    }
}

/// What a cluster of the `scaling` part is called.
pub(super) fn scaled(nodes: u8, shards: u16) -> String {
    format!("{NAME} nodes={nodes} shards={shards}")
}

/// A cluster, and a client of it.
struct Target {
    client: Client,
    testbed: Testbed,
    pids: Vec<u32>,
}

impl Target {
    fn start(round: &Round<'_>, nodes: u8, cluster: LocalCluster) -> Result<Self> {
        let builder = Testbed::builder(nodes).parent_dir(Some(round.dir.to_owned()));
        let testbed = builder.configure(|_| cluster).start()?;
        let pid = |node| Ok(testbed.process(node)?.id());
        let client = Client::builder(testbed.cluster()).timeout(PATIENCE);
        Ok(Self {
            client: client.build()?,
            pids: (testbed.nodes().into_iter().map(pid)).collect::<Result<_>>()?,
            testbed,
        })
    }

    fn flood(&self, round: &Round<'_>, time: Duration) -> Result<Outcome> {
        self.load(Workload::default(), round.options.peak_pace(), time)
    }

    /// Fails unless every operation is acknowledged: a percentile of the rest would flatter.
    fn load(&self, workload: Workload, pace: Pace, time: Duration) -> Result<Outcome> {
        let outcome = Load::start(self.client.clone(), Plan::new(workload, pace, time))?.finish();
        interrupt::check()?;
        let counts = outcome.counts();
        let (lost, why) = (counts.lost(), outcome.warnings());
        ensure!(lost == 0, "{lost} operations were lost: {}", why.join("; "));
        ensure!(counts.acknowledged > 0, "no operation was acknowledged");
        Ok(outcome)
    }

    /// Runs a part's load, and records its latencies.
    fn timed(&self, round: &mut Round<'_>, part: Part, pace: Pace) -> Result<Outcome> {
        let workload = Workload {
            read_percent: if part == Part::Reads { 100 } else { 0 },
            ..Workload::default()
        };
        let outcome = self.load(workload, pace, round.options.duration)?;
        round.record_latencies(BATON, part, outcome.latencies());
        for warning in outcome.warnings() {
            round.figures.note(format!("{NAME} {part:?}: {warning}"));
        }
        Ok(outcome)
    }

    fn peak(&self, round: &mut Round<'_>) -> Result<()> {
        let (dir, pace) = (round.dir, round.options.peak_pace());
        let disk = || [counters::disk_bytes(&self.pids), counters::flushes(dir)];
        let (first_batch, before) = (self.batches()?, disk());
        let (outcome, used) = CpuTimes::during(&self.pids, || self.timed(round, Part::Peak, pace))?;
        let (after, writes) = (disk(), outcome.counts().acknowledged as f64);
        let batches = self.batches()? - first_batch;

        round.record(NAME, Metric::PeakPerS, outcome.achieved_per_second());
        round.record_cpu(BATON, &used, outcome.counts().acknowledged);
        round.record(NAME, Metric::WritesPerBatch, writes / batches);
        let shares = [
            (Metric::DiskBytesPerWrite, writes * f64::from(NODES)),
            (Metric::FlushesPerBatch, batches),
        ];
        for ((metric, share), (before, after)) in shares.into_iter().zip(before.iter().zip(after)) {
            let missing = || format!("missing, as the kernel does not tell: {}", metric.heading());
            match before.zip(after) {
                Some((before, after)) => round.record(NAME, metric, (after - before) / share),
                None => round.figures.note(missing()),
            }
        }
        Ok(())
    }

    /// A load of its own, since counting system calls slows them.
    fn calls(&self, round: &mut Round<'_>) -> Result<()> {
        let perf = programs::on_path("perf").context("perf is not installed");
        let mut perf = match perf.and_then(|it| Perf::attach(&it, &self.pids, round.dir)) {
            Ok(perf) => perf,
            Err(error) => {
                interrupt::check()?;
                let note = format!("system calls and syncs per batch are missing: {error:#}");
                round.figures.note(note);
                return Ok(());
            }
        };
        let (first_batch, before) = (self.batches()?, perf.read()?);
        self.flood(round, round.options.duration)?;
        let after = perf.read()?;
        let share = (self.batches()? - first_batch) * f64::from(NODES);
        let (calls, syncs) = (after.calls - before.calls, after.syncs - before.syncs);
        round.record(NAME, Metric::CallsPerBatch, calls as f64 / share);
        round.record(NAME, Metric::SyncsPerBatch, syncs as f64 / share);
        Ok(())
    }

    /// The batches applied so far over all shards, each by the node that is furthest.
    fn batches(&self) -> Result<f64> {
        let mut furthest = vec![0; self.client.shards().into()];
        let admin = Admin::new(self.testbed.cluster()).timeout(PATIENCE);
        for node in self.testbed.nodes() {
            for (most, shard) in furthest.iter_mut().zip(admin.node_status(node)?) {
                *most = shard.batches.max(*most);
            }
        }
        Ok(furthest.iter().sum::<u64>() as f64)
    }
}

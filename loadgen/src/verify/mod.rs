//! The `verify` command: random faults on real processes, and a check of what clients saw.
//!
//! A run is a series of rounds on one cluster. Each has faults, then a recovery, then the checks.

pub mod checker;
pub(crate) mod clients;
mod counters;
mod faults;
mod healing;
pub mod history;
mod injector;
pub(crate) mod keys;
mod node_log;
mod redis_clients;
mod repairs;
mod resp;
mod setup;
mod summary;

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;

use crate::audit::check_replicas;
use crate::interrupt::{self, Interrupted};
use crate::terminal::print_result;
use checker::Verdict;
use clients::Clients;
use faults::Schedule;
use history::History;
use injector::Injector;
pub(crate) use setup::Options;
use setup::Setup;

/// For one key, which usually takes milliseconds.
pub(crate) const CHECK_LIMIT: Duration = Duration::from_secs(60);

pub(crate) fn main(options: &Options) -> Result<()> {
    let mut setup = Setup::new(options)?;
    progress(&setup.command());
    let testbed = setup.start_testbed()?;
    let _entered = testbed.enter()?;
    let origin = Instant::now();
    let schedule = Schedule::new(
        setup.rng.fork(),
        options.network,
        options.shards,
        &options.faults,
    );
    let clients = Clients::new(testbed.cluster(), options.rate, options.link, origin)?;
    let mut injector = Injector::new(testbed, schedule, origin)?;
    (injector.summary.seed, injector.summary.repeat) = (setup.seed, setup.command());
    let mut run = Run {
        clients,
        injector,
        histories: Vec::new(),
        rng: setup.rng,
        origin,
    };
    let result = run.rounds(options);
    if result.as_ref().is_err_and(|it| it.is::<Interrupted>()) {
        return result;
    }
    run.conclude(&result);
    print_result(&run.injector.summary, options.json)?;
    result
}

struct Run {
    clients: Clients,
    injector: Injector,
    /// Of this round and the one before: a write must outlast the next round's faults too.
    histories: Vec<History>,
    rng: Rng,
    origin: Instant,
}

impl Run {
    fn rounds(&mut self, options: &Options) -> Result<()> {
        let end = self.origin + options.duration;
        for number in 1.. {
            let round = self.round(end.min(Instant::now() + options.round));
            round.with_context(|| format!("in round {number}"))?;
            let summary = &mut self.injector.summary;
            summary.rounds = number;
            let (seconds, so_far) = (self.origin.elapsed().as_secs(), &summary.operations);
            progress(&format!("round {number} passed at {seconds} s: {so_far}"));
            if Instant::now() >= end {
                break;
            }
        }
        ensure!(
            self.injector.summary.operations.acknowledged > 0,
            "no operation was acknowledged, so nothing is shown; try a longer --duration"
        );
        ensure!(
            self.injector.summary.redis_operations.acknowledged > 0,
            "no operation of a Redis client was acknowledged; try a longer --duration"
        );
        self.injector.testbed.ensure_alive()
    }

    fn round(&mut self, end: Instant) -> Result<()> {
        let (clients, injector) = (&self.clients, &mut self.injector);
        // Whether the cluster serves is decided with more patience than the filler load has.
        clients.fence(&mut injector.testbed)?;
        let worked = clients.work(&mut self.rng, || injector.run(end));
        let earlier = self.histories.len();
        for history in clients.take_histories() {
            injector.summary.count(&history);
            self.histories.push(history);
        }
        // A dead node is the cause of whatever else went wrong.
        injector.testbed.ensure_alive().and(worked)?;

        let recovered = self.recover().context("after the faults had ended");
        let counted = self.injector.read_counters();
        // A violation is the graver finding, and needs no live cluster.
        self.check_histories()?;
        recovered.and(counted)?;
        let testbed = &mut self.injector.testbed;
        check_replicas(testbed)?;
        for history in &self.histories[..earlier] {
            self.clients.delete(testbed, &history.key)?;
        }
        self.histories.drain(..earlier);
        Ok(())
    }

    fn recover(&mut self) -> Result<()> {
        self.injector.damage_idle()?;
        self.injector.await_all_settled()?;
        let testbed = &mut self.injector.testbed;
        testbed.wait_until_ready()?;
        self.clients.fence(testbed)?;
        (self.histories.iter_mut()).try_for_each(|it| self.clients.read_finally(testbed, it))
    }

    fn check_histories(&self) -> Result<()> {
        for History { key, records } in &self.histories {
            interrupt::check()?;
            let finding = match checker::check(records, CHECK_LIMIT) {
                Verdict::Linearizable => continue,
                Verdict::Violation => "is not linearizable",
                Verdict::Undecided => "is undecided, because the checker ran out of time",
            };
            let page = self.injector.testbed.dir().join("history.html");
            if let Err(error) = checker::draw(records, CHECK_LIMIT, &page) {
                progress(&format!("cannot write {}: {error}", page.display()));
            }
            bail!("the history of key {key} {finding}");
        }
        Ok(())
    }

    fn conclude(&mut self, result: &Result<()>) {
        let (testbed, summary) = (&mut self.injector.testbed, &mut self.injector.summary);
        summary.elapsed_s = self.origin.elapsed().as_secs_f64();
        summary.passed = result.is_ok();
        if let Err(error) = result {
            summary.failure = Some(format!("{error:#}"));
            summary.evidence = Some(testbed.keep_dir().to_owned());
            if let Err(error) = summary.write_evidence(testbed, &self.histories) {
                progress(&format!("cannot write all of the evidence: {error}"));
            }
        }
    }
}

fn progress(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

//! The `verify` command: random faults on real processes, and a check of what clients saw.
//!
//! A run is a series of rounds on one cluster. Each has faults, then a recovery, then the checks.

pub mod checker;
mod clients;
mod counters;
mod evidence;
mod faults;
pub mod history;
mod injector;
mod keys;
mod setup;
mod summary;

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;

use crate::audit::check_replicas;
use crate::interrupt::{self, Interrupted};
use crate::terminal::print;
use crate::testbed::Testbed;
use checker::Verdict;
use clients::Clients;
use faults::Schedule;
use history::History;
use injector::Injector;
pub(crate) use setup::Options;
use setup::Setup;
use summary::Summary;

/// For one key, which usually takes milliseconds.
const CHECK_LIMIT: Duration = Duration::from_secs(60);

pub(crate) fn main(options: &Options) -> Result<()> {
    let mut setup = Setup::new(options)?;
    progress(&setup.command());
    let testbed = setup.start_testbed()?;
    let _entered = testbed.enter()?;
    let mut run = Run::new(setup, testbed)?;
    let result = run.rounds(options);
    if result.as_ref().is_err_and(|it| it.is::<Interrupted>()) {
        return result;
    }
    run.conclude(&result);
    match options.json {
        true => print(serde_json::to_string_pretty(&run.summary)?)?,
        false => print(&run.summary)?,
    }
    result
}

struct Run {
    clients: Clients,
    injector: Injector,
    testbed: Testbed,
    /// Of this round and the one before: a write must outlast the next round's faults too.
    histories: Vec<History>,
    summary: Summary,
    rng: Rng,
    origin: Instant,
}

impl Run {
    fn new(mut setup: Setup<'_>, testbed: Testbed) -> Result<Self> {
        let (options, origin) = (setup.options, Instant::now());
        let schedule = Schedule::new(setup.rng.fork(), options.network, options.shards);
        Ok(Self {
            clients: Clients::new(testbed.cluster(), options.rate, origin)?,
            injector: Injector::new(&testbed, schedule, origin)?,
            testbed,
            histories: Vec::new(),
            summary: Summary {
                seed: setup.seed,
                repeat: setup.command(),
                ..Summary::default()
            },
            rng: setup.rng,
            origin,
        })
    }

    fn rounds(&mut self, options: &Options) -> Result<()> {
        let end = self.origin + options.duration;
        while self.summary.rounds == 0 || Instant::now() < end {
            let number = self.summary.rounds + 1;
            let round = self.round(end.min(Instant::now() + options.round));
            round.with_context(|| format!("in round {number}"))?;
            self.summary.rounds = number;
            let (seconds, so_far) = (self.origin.elapsed().as_secs(), &self.summary.operations);
            progress(&format!("round {number} passed at {seconds} s: {so_far}"));
        }
        ensure!(
            self.summary.operations.acknowledged > 0,
            "no operation was acknowledged, so nothing is shown; try a longer --duration"
        );
        self.testbed.ensure_alive()
    }

    fn round(&mut self, end: Instant) -> Result<()> {
        let (clients, testbed, summary) = (&self.clients, &mut self.testbed, &mut self.summary);
        // Whether the cluster serves is decided with more patience than the filler load has.
        clients.fence(testbed)?;
        let worked = clients.work(&mut self.rng, || self.injector.run(testbed, summary, end));
        let earlier = self.histories.len();
        for history in clients.take_histories() {
            summary.count(&history);
            self.histories.push(history);
        }
        // A dead node is the cause of whatever else went wrong.
        testbed.ensure_alive().and(worked)?;

        let recovered = self.recover().context("after the faults had ended");
        self.injector
            .read_counters(&self.testbed, &mut self.summary);
        // A violation is the graver finding, and needs no live cluster.
        self.check_histories()?;
        recovered?;
        check_replicas(&mut self.testbed)?;
        for history in &self.histories[..earlier] {
            self.clients.delete(&mut self.testbed, &history.key)?;
        }
        self.histories.drain(..earlier);
        Ok(())
    }

    fn recover(&mut self) -> Result<()> {
        self.testbed.wait_until_ready()?;
        self.clients.fence(&mut self.testbed)?;
        (self.histories.iter_mut())
            .try_for_each(|history| self.clients.read_finally(&mut self.testbed, history))
    }

    fn check_histories(&self) -> Result<()> {
        for History { key, records } in &self.histories {
            interrupt::check()?;
            let finding = match checker::check(records, CHECK_LIMIT) {
                Verdict::Linearizable => continue,
                Verdict::Violation => "is not linearizable",
                Verdict::Undecided => "is undecided, because the checker ran out of time",
            };
            let page = self.testbed.dir().join("history.html");
            if let Err(error) = checker::draw(records, CHECK_LIMIT, &page) {
                progress(&format!("cannot write {}: {error}", page.display()));
            }
            bail!("the history of key {key} {finding}");
        }
        Ok(())
    }

    fn conclude(&mut self, result: &Result<()>) {
        self.summary.elapsed_s = self.origin.elapsed().as_secs_f64();
        self.summary.passed = result.is_ok();
        if let Err(error) = result {
            self.summary.failure = Some(format!("{error:#}"));
            self.summary.evidence = Some(self.testbed.keep_dir().to_owned());
            if let Err(error) = evidence::write(&self.testbed, &self.histories, &self.summary) {
                progress(&format!("cannot write all of the evidence: {error}"));
            }
        }
    }
}

fn progress(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

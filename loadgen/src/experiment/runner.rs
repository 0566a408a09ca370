//! What all experiments share: their clusters, and what becomes of a run that fails.

use std::convert::identity;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use baton_engine::ConfigError;
use baton_tuning::{Detector, LocalCluster, Profile, Validation};

use crate::arguments::Misuse;
use crate::interrupt;
use crate::recorder::Trace;
use crate::report::{self, Machine, Report, Settings};
use crate::terminal::{Styler, print};
use crate::testbed::{Bridge, LinkRate, Network, Testbed, scratch_dir};

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Options of every experiment")]
pub(super) struct Options {
    /// Where the report is written
    #[arg(long, global = true, value_name = "DIR", default_value = "reports")]
    out: PathBuf,
    /// Where the nodes' temporary directories are made [default: the system's, on a disk]
    #[arg(long, global = true, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The testbed [default: namespaces where they can be made, or else loopback]
    #[arg(long, global = true)]
    network: Option<Network>,
    /// The rate of each node's link, as in 250Mbit. It needs namespaces [default: 1Gbit]
    #[arg(long, global = true, value_name = "RATE")]
    link: Option<LinkRate>,
    /// The nodes' profile [default: paper for the paper's faultloads, or else laptop]
    #[arg(long, global = true, value_name = "NAME")]
    profile: Option<Profile>,
    /// Overrides a setting of the cluster file, as in election.timeout=100ms
    #[arg(long, global = true, value_name = "TABLE.KEY=VALUE", value_parser = parse_setting)]
    set: Vec<[String; 3]>,
    /// Keeps the nodes' logs beside the report, also of runs that do not fail
    #[arg(long, global = true)]
    logs: bool,
}

impl Options {
    pub fn link(&self) -> LinkRate {
        self.link.unwrap_or_default()
    }

    /// Whether `--set` names this setting.
    pub fn sets(&self, table: &str, key: &str) -> bool {
        self.set.iter().any(|it| it[0] == table && it[1] == key)
    }

    pub fn dir(&self) -> Option<&Path> {
        self.dir.as_deref()
    }
}

fn parse_setting(text: &str) -> Result<[String; 3], &'static str> {
    let parts = text.split_once('=');
    let parts = parts.and_then(|(name, value)| Some((name.split_once('.')?, value)));
    let ((table, key), value) = parts.ok_or("expected TABLE.KEY=VALUE")?;
    Ok([table, key, value].map(String::from))
}

/// What an experiment asks of its network.
#[derive(Clone, Copy, Debug)]
pub(super) enum Links {
    Shaped,
    /// Shaped, and cut. On loopback the node is frozen instead.
    Cut,
    /// Shaped, with nothing to stand in for them.
    Required,
    Any,
}

pub(super) struct Runner<'a> {
    options: &'a Options,
    network: Network,
    /// How many of each cluster's nodes are left out at first.
    pub spares: u8,
    report: Mutex<Report>,
    /// Clusters start one at a time. That also puts their faults out of step.
    starting: Mutex<()>,
}

impl<'a> Runner<'a> {
    pub fn open(
        options: &'a Options,
        name: &'static str,
        links: Links,
        expected: Duration,
    ) -> Result<Self> {
        report::prepare_dir(&options.out)?;
        let (network, mut notes) = choose_network(options, links)?;
        if cfg!(debug_assertions) {
            notes.push("This is a debug build, so its figures say little about Baton.".into());
        }
        let described = match network {
            Network::Loopback => "loopback".into(),
            Network::Namespaces => format!(
                "a network namespace per node, at {} each way",
                options.link()
            ),
        };
        let machine = Machine::detect(scratch_dir(options.dir())?.path(), &described);
        let expected = humantime::format_duration(Duration::from_secs(expected.as_secs() + 1));
        eprintln!("{name}: expect about {expected}, on {described}");
        notes.iter().for_each(|note| eprintln!("note: {note}"));
        let mut report = Report::new(name, machine);
        report.notes = notes;
        Ok(Self {
            options,
            network,
            spares: 0,
            report: Mutex::new(report),
            starting: Mutex::default(),
        })
    }

    /// Runs `body` on a new cluster under seamless validation, as [`run_with`](Self::run_with) does.
    pub fn run<T>(
        &self,
        label: &str,
        nodes: u8,
        body: impl FnOnce(&mut Testbed) -> Result<T>,
    ) -> Result<Option<T>> {
        self.run_with(label, (nodes, Validation::Seamless), identity, body)
    }

    /// Runs `body` on a new cluster, whose detector is `lowest-id` unless `configure` changes it.
    ///
    /// A run that fails gives `None` and goes into the report, so that it does not cost the others.
    pub fn run_with<T>(
        &self,
        label: &str,
        (nodes, validation): (u8, Validation),
        configure: impl FnOnce(LocalCluster) -> LocalCluster,
        body: impl FnOnce(&mut Testbed) -> Result<T>,
    ) -> Result<Option<T>> {
        let configure = |cluster: LocalCluster| {
            let cluster = cluster.set("election", "detector", Detector::LowestId);
            let cluster = cluster.set("election", "validation", validation);
            configure(match validation {
                // The baseline must not wait for a core that other clusters use.
                Validation::Original => cluster.set("recovery", "nice", 1),
                Validation::Seamless => cluster,
            })
        };
        self.run_on_defaults(label, nodes, configure, body)
    }

    /// The same, on a cluster that has no settings but those of `configure` and the command line.
    pub fn run_on_defaults<T>(
        &self,
        label: &str,
        nodes: u8,
        configure: impl FnOnce(LocalCluster) -> LocalCluster,
        body: impl FnOnce(&mut Testbed) -> Result<T>,
    ) -> Result<Option<T>> {
        let result = self.start(nodes, configure).and_then(|mut testbed| {
            Settings::record(&mut self.report().settings, label, &testbed)?;
            let _entered = testbed.enter()?;
            let result = body(&mut testbed);
            interrupt::check()?;
            if result.is_err() || self.options.logs {
                self.keep_logs(label, &testbed)?;
            }
            result
        });
        self.conclude(label, result)
    }

    /// Puts the failure of a run into the report, unless it must end the experiment.
    pub fn conclude<T>(&self, label: &str, result: Result<T>) -> Result<Option<T>> {
        interrupt::check()?;
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.is::<ConfigError>() => Err(error),
            Err(error) => {
                eprintln!("{label}: failed: {error:#}");
                self.report().failures.push(format!("{label}: {error:#}"));
                Ok(None)
            }
        }
    }

    /// The rate of the links, unless there are none.
    pub fn link(&self) -> Option<LinkRate> {
        (self.network == Network::Namespaces).then(|| self.options.link())
    }

    pub fn note(&self, note: String) {
        self.report().notes.push(note);
    }

    /// Says, now and in the report, that `what` is not measured.
    pub fn skip(&self, what: &str, why: &str) {
        let note = format!("{what} is skipped: {why}.");
        eprintln!("note: {note}");
        self.note(note);
    }

    /// Passes the generator's warnings on to the report.
    pub fn note_warnings(&self, label: &str, trace: &Trace) {
        for warning in trace.outcome.warnings() {
            self.note(format!("{label}: {warning}."));
        }
    }

    /// Has `describe` fill the report in, writes it, and prints its targets. A missed target is a
    /// result, and no error.
    pub fn publish(
        &self,
        title: &'static str,
        method: String,
        describe: impl FnOnce(&mut Report),
    ) -> Result<()> {
        let mut report = self.report();
        (report.title, report.method) = (title, method);
        describe(&mut report);
        let page = report.write(&self.options.out)?;
        for target in &report.targets {
            let words = format!("{:>12}", target.verdict.words());
            let verdict = Styler::for_stdout().apply(target.verdict.style(), words);
            print(format_args!("{verdict}  {}", target.claim))?;
            print(format_args!("{:14}{}", "", target.measured))?;
        }
        print(format_args!("report: {}", page.display()))?;
        let (failed, out) = (report.failures.len(), self.options.out.display());
        ensure!(failed == 0, "{failed} of the runs failed; see {out}");
        Ok(())
    }

    fn start(
        &self,
        nodes: u8,
        configure: impl FnOnce(LocalCluster) -> LocalCluster,
    ) -> Result<Testbed> {
        let builder = Testbed::builder(nodes).network(self.network);
        let builder = builder.link(self.options.link());
        let builder = builder.configure(configure).configure(|mut cluster| {
            if let Some(profile) = self.options.profile {
                cluster = cluster.profile(profile);
            }
            let settings = self.options.set.iter();
            settings.fold(cluster, |it, [table, key, value]| it.set(table, key, value))
        });
        let _turn = self.starting.lock();
        interrupt::check()?;
        let builder = builder.parent_dir(self.options.dir.clone());
        builder.spares(self.spares).start()
    }

    fn keep_logs(&self, label: &str, testbed: &Testbed) -> Result<()> {
        let words = label.split(|it: char| !it.is_alphanumeric());
        let run = Vec::from_iter(words.filter(|it| !it.is_empty())).join("-");
        let logs = format!("{}-logs", self.report().name);
        let dir = self.options.out.join(logs).join(run);
        report::prepare_dir(&dir)?;
        let nodes = testbed.whole_cluster().nodes.iter().map(|node| node.id);
        for node in nodes.filter(|&node| testbed.log_file(node).exists()) {
            let copy = dir.join(format!("node-{node}.log"));
            let copied = fs::copy(testbed.log_file(node), &copy);
            copied.with_context(|| format!("cannot write {}", copy.display()))?;
        }
        Ok(())
    }

    fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The network, and what the report must say about it.
fn choose_network(options: &Options, links: Links) -> Result<(Network, Vec<String>)> {
    let needs_links = match (options.link, links) {
        (_, Links::Required) => Some("this experiment"),
        (Some(_), _) => Some("--link"),
        (None, _) => None,
    };
    let asked = match (options.network, needs_links) {
        (Some(Network::Loopback), Some(what)) => bail!(Misuse(format!(
            "{what} needs --network namespaces, since loopback has no links to shape"
        ))),
        (_, Some(_)) => Some(Network::Namespaces),
        (asked, None) => asked,
    };
    let why = match (asked, links) {
        (None | Some(Network::Loopback), Links::Any) => return Ok((Network::Loopback, Vec::new())),
        (Some(Network::Loopback), _) => "as asked".into(),
        (Some(Network::Namespaces) | None, _) => match Bridge::new(1) {
            Ok(_) => return Ok((Network::Namespaces, Vec::new())),
            Err(error) if asked.is_some() => return Err(error),
            Err(error) => format!("for want of namespaces ({error:#})"),
        },
    };
    let mut notes = vec![format!(
        "This ran on loopback {why}, so no link was held to {}.",
        options.link()
    )];
    if matches!(links, Links::Cut) {
        notes.push("Loopback cannot be cut: SIGSTOP of the node stood in for a partition.".into());
    }
    Ok((Network::Loopback, notes))
}

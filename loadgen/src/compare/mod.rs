//! The `compare` command: Baton and its peers under one workload, in interleaved rounds.

mod baton;
mod benchmark;
mod counters;
mod figures;
mod floor;
mod options;
#[cfg(feature = "peers")]
mod peers;
mod programs;
mod report;
mod round;
mod targets;

use anyhow::{Result, ensure};

use crate::interrupt;
use crate::terminal::print;
use crate::testbed::scratch_dir;
use figures::Figures;
pub(crate) use options::Options;
use options::{Part, System};
use report::Report;
use round::Round;

/// One step of a round. Whatever it starts has ended before the next begins.
#[derive(Clone, Copy, Debug)]
enum Step {
    Floor,
    System(System),
    Idle,
    Scaling,
}

pub(crate) fn main(options: &Options) -> Result<()> {
    let scratch = scratch_dir(options.dir.as_deref())?;
    // A mistake in `--set` must not wait for Baton's turn.
    options.cluster(3, options.shards).write(scratch.path())?;

    let mut figures = Figures::default();
    if cfg!(debug_assertions) {
        figures.note("this is a debug build, so its figures say nothing; build with --release");
    }
    for number in 1..=options.rounds {
        let mut round = Round::new(options, number, scratch.path(), &mut figures);
        for step in steps(options, number) {
            round.attempt(step.name(), |round| step.run(round));
        }
    }

    let report = Report::new(options, &figures);
    match options.json {
        true => print(serde_json::to_string_pretty(&report)?)?,
        false => print(&report)?,
    }
    interrupt::check()?;
    let failed = figures.failures.len();
    ensure!(failed == 0, "{failed} of the measurements failed");
    ensure!(!figures.is_empty(), "nothing was measured");
    Ok(())
}

/// The systems take turns at going first, so that none always inherits the same one's disk.
fn steps(options: &Options, round: u32) -> Vec<Step> {
    let mut systems = Vec::from_iter(System::ALL.into_iter().filter(|&it| options.runs(it)));
    let turn = (round as usize - 1) % systems.len().max(1);
    systems.rotate_left(turn);
    let baton = options.includes(System::Baton);
    let mut steps = Vec::from_iter(options.has(Part::Floor).then_some(Step::Floor));
    steps.extend(systems.into_iter().map(Step::System));
    steps.extend((baton && options.has(Part::Idle)).then_some(Step::Idle));
    steps.extend((baton && options.has(Part::Scaling)).then_some(Step::Scaling));
    steps
}

impl Step {
    fn name(self) -> &'static str {
        match self {
            Self::Floor => "floor",
            Self::System(system) => system.name(),
            Self::Idle => "idle",
            Self::Scaling => "scaling",
        }
    }

    fn run(self, round: &mut Round<'_>) -> Result<()> {
        match self {
            Self::Floor => floor::measure(round),
            Self::Idle => baton::measure_idle(round),
            Self::Scaling => baton::measure_scaling(round),
            Self::System(System::Baton) => baton::measure(round),
            #[cfg(feature = "peers")]
            Self::System(peer) => peers::measure(round, peer),
            #[cfg(not(feature = "peers"))]
            Self::System(_) => {
                round.figures.note(
                    "the peers are skipped: this build lacks their drivers; run .ci/peers, \
                     and build baton-loadgen with `--features peers`",
                );
                Ok(())
            }
        }
    }
}

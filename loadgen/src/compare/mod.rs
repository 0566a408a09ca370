//! The `compare` command: Baton and its peers under one workload, in interleaved rounds.

mod baton;
mod benchmark;
mod counters;
mod figures;
mod floor;
mod options;
#[cfg(feature = "peers")]
pub(crate) mod peers;
pub(crate) mod programs;
mod report;
mod round;
mod targets;

use anyhow::{Result, ensure};

use crate::interrupt;
use crate::terminal::print_result;
use crate::testbed::scratch_dir;
use figures::Figures;
pub(crate) use options::Options;
use options::{Part, System};
use report::Report;
use round::Round;

pub(crate) fn main(options: &Options) -> Result<()> {
    let scratch = scratch_dir(options.dir.as_deref())?;
    // A mistake in `--set` must not wait for Baton's turn.
    options.cluster(3, options.shards).write(scratch.path())?;

    let mut figures = Figures::default();
    if cfg!(debug_assertions) {
        figures.note("this is a debug build, so its figures say nothing; build with --release");
    }
    for number in 1..=options.rounds {
        let (dir, figures) = (scratch.path(), &mut figures);
        play(&mut Round {
            options,
            dir,
            figures,
            number,
        });
    }

    print_result(&Report::new(options, &figures), options.json)?;
    interrupt::check()?;
    let failed = figures.failures.len();
    ensure!(failed == 0, "{failed} of the measurements failed");
    ensure!(figures.iter().next().is_some(), "nothing was measured");
    Ok(())
}

/// Whatever a step starts has ended before the next begins.
fn play(round: &mut Round<'_>) {
    let options = round.options;
    if options.has(Part::Floor) {
        round.attempt("floor", floor::measure);
    }
    // The systems take turns at going first, so that none always inherits the same one's disk.
    let mut systems = Vec::from_iter(System::ALL.into_iter().filter(|&it| options.runs(it)));
    let turn = (round.number as usize - 1) % systems.len().max(1);
    systems.rotate_left(turn);
    for system in systems {
        round.attempt(system.name(), |round| measure(round, system));
    }
    if options.includes(System::Baton) && options.has(Part::Idle) {
        round.attempt("idle", baton::measure_idle);
    }
    if options.includes(System::Baton) && options.has(Part::Scaling) {
        baton::measure_scaling(round);
    }
}

fn measure(round: &mut Round<'_>, system: System) -> Result<()> {
    match system {
        System::Baton => baton::measure(round),
        #[cfg(feature = "peers")]
        peer => peers::measure(round, peer),
        #[cfg(not(feature = "peers"))]
        _ => {
            round.figures.note(
                "the peers are skipped: this build lacks their drivers; run .ci/peers, and build \
                 baton-loadgen with `--features peers`",
            );
            Ok(())
        }
    }
}

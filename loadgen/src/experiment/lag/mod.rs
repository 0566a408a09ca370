//! A coordinator returns ever further behind, by log and by snapshot.

mod findings;
mod run;

use anyhow::{Result, ensure};
use baton_tuning::Budget;

use super::numbers::si;
use super::runner::{self, Links, Runner};
use crate::arguments::Misuse;
use crate::terminal::grouped;
pub(super) use run::Options;
use run::Run;

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    ensure!(
        options.budget != Budget::BytesPerSecond(0),
        Misuse("--budget must be above zero, or the node never catches up".into())
    );
    let cells = options.cells();
    let expected = cells.iter().map(|&cell| options.expected(cell)).sum();
    let runner = Runner::open(runner, "lag", Links::Shaped, expected)?;
    let mut runs = Vec::new();
    for cell in cells {
        let label = format!(
            "{} by {}, {}, run {}",
            si(cell.size),
            cell.mode,
            cell.validation,
            cell.number
        );
        let shape = (options.nodes, cell.validation);
        let configure = |cluster| cell.configure(cluster, options.budget);
        runs.extend(runner.run(&label, shape, configure, |testbed| {
            let run = Run::play(testbed, options, cell)?;
            runner.note_warnings(&label, &run.trace.outcome);
            eprintln!(
                "{}; {}",
                run.pause_row(),
                run.recovery_cells(Default::default())
            );
            Ok(run)
        })?);
    }
    runs.sort_by_key(|run| (run.cell.mode, run.cell.size));
    let method = format!(
        "{} nodes take {} writes a second. The coordinator is killed, large values put it behind, \
         and under the same load it is started and elected again. Under original validation it \
         first fetches all that it lacks, as fast as it can. Under seamless validation it serves \
         at once, and fetches under a budget of {}, in {} runs of each lag. The replicas were \
         compared after each run.",
        options.nodes,
        grouped(options.rate),
        options.budget,
        options.runs
    );
    let mut report = runner.report("A coordinator returns far behind", method);
    findings::describe(&mut report, options, &runs);
    runner.publish(report)
}

//! A coordinator returns ever further behind, by log and by snapshot.

mod findings;
mod run;

use anyhow::{Result, ensure};
use baton_tuning::Budget;

use super::runner::{self, Links, Runner};
use crate::arguments::Misuse;
use crate::report::Row;
use crate::terminal::{grouped, si};
pub(super) use run::Options;
use run::Run;

pub(super) fn main(runner: &runner::Options, options: &Options) -> Result<()> {
    ensure!(
        options.budget != Budget::BytesPerSecond(0),
        Misuse("--budget must be above zero, or the node never catches up".into())
    );
    let cells = options.cells();
    let expected = cells
        .iter()
        .map(|&cell| options.expected(cell, runner.link()))
        .sum();
    let runner = Runner::open(runner, "lag", Links::Shaped, expected)?;
    let mut runs = Vec::new();
    for cell in cells {
        let (size, mode, number) = (si(cell.size), cell.mode, cell.number);
        let label = format!("{size} by {mode}, {}, run {number}", cell.validation);
        let shape = (options.nodes, cell.validation);
        let configure = |cluster| cell.configure(cluster, options.budget);
        runs.extend(runner.run_with(&label, shape, configure, |testbed| {
            let run = Run::play(testbed, options, cell)?;
            runner.note_warnings(&label, &run.trace);
            let recovery = run.recovery_cells(Row::default());
            eprintln!("{}; {recovery}", run.pause_row());
            Ok(run)
        })?);
    }
    runs.sort_by_key(|run| (run.cell.mode, run.cell.size));
    let (nodes, rate) = (options.nodes, grouped(options.rate));
    let (budget, count) = (options.budget, options.runs);
    let method = format!(
        "{nodes} nodes take {rate} writes a second. The coordinator is killed, large values put it \
         behind, and under the same load it is started and elected again. Under original \
         validation it first fetches all that it lacks, as fast as it can. Under seamless \
         validation it serves at once, and fetches under a budget of {budget}, in {count} runs of \
         each lag. The replicas were compared after each run."
    );
    runner.publish("A coordinator returns far behind", method, |report| {
        findings::describe(report, options, &runs)
    })
}

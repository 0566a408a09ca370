//! The demo as a report, like those of the experiments.

use bytesize::ByteSize;

use super::options::Options;
use super::trial::Trial;
use crate::report::timeline::{self, Timeline};
use crate::report::{Machine, Report, Row, Settings, Table};
use crate::terminal::{grouped, millis};

pub(super) fn report(
    options: &Options,
    trials: &[Trial; 2],
    machine: Machine,
    settings: Vec<Settings>,
) -> Report {
    let method = format!(
        "Five nodes on loopback take {} synced writes of {} a second. Node 1, the coordinator, is \
         killed, and elected again when it returns far behind. Under original validation it \
         catches up, and then serves. Under seamless validation it serves at once. Every \
         acknowledged write was read back, and the replicas were compared.",
        grouped(options.rate),
        ByteSize(options.value_size as u64)
    );
    let timelines = trials.each_ref().map(|trial| {
        let pause = millis(trial.pause_at_return());
        Timeline::whole(
            format!("{}: a pause of {pause} at the return", trial.validation),
            trial.validation.into(),
            &trial.trace,
        )
    });
    let warnings = trials.iter().flat_map(|trial| {
        let warnings = trial.trace.outcome.warnings().into_iter();
        warnings.map(|warning| format!("{}: {warning}.", trial.validation))
    });
    let caption = "A pause is the longest time without an acknowledgement.";
    let rows = trials.each_ref().map(row);
    Report {
        notes: warnings.collect(),
        tables: vec![Table::new("What clients saw", caption, rows)],
        figures: timeline::figures("as the coordinator dies and returns", &timelines),
        settings,
        ..Report::new("demo", "The coordinator dies and returns", method, machine)
    }
}

fn row(trial: &Trial) -> Row {
    (Row::default().text("validation", trial.validation))
        .time("pause without fault", trial.pause_without_fault())
        .time("pause at kill", trial.pause_at_kill())
        .time("pause at return", trial.pause_at_return())
        .count("slots behind", trial.reelected.last_activation_lag)
        .time("activation", trial.reelected.last_activation)
        .percentiles(trial.trace.outcome.measurements.latencies())
        .count("errors", trial.trace.errors())
}

//! The two trials side by side: on the terminal, and as a report like those of the experiments.

use std::time::Duration;

use super::trial::Trial;
use crate::report::{Report, Row, Timeline};
use crate::terminal::{Style, Styler, grouped, millis};

pub(super) fn table(trials: &[Trial; 2], styler: Styler) -> String {
    let row = |label: &str, cell: &dyn Fn(&Trial) -> String| {
        let [left, right] = trials.each_ref().map(cell);
        format!("\n{label:<40}{left:>15}{right:>15}")
    };
    let time = |label, time: fn(&Trial) -> Duration| row(label, &|it| millis(time(it)));
    let bold = |text| styler.apply(Style::Bold, text);
    let lag = |it: &Trial| grouped(it.reelected.last_activation_lag) + " slots";
    let activation = |it: &Trial| it.reelected.last_activation;
    [
        bold(row("", &|it| it.validation.to_string())),
        time("longest pause with no fault", Trial::pause_without_fault),
        time("longest pause at the kill", Trial::pause_at_kill),
        bold(time(
            "longest pause after the return",
            Trial::pause_at_return,
        )),
        row("lag at re-election", &lag),
        time("activation, from standing to serving", activation),
        row("p99 latency over the whole run", &|it| {
            let p99 = it.trace.outcome.latencies().percentile(99.0);
            p99.map_or_else(|| "-".into(), millis)
        }),
        row("writes not acknowledged", &|it| grouped(it.trace.errors())),
    ]
    .concat()
}

/// `load` says what the nodes took.
pub(super) fn describe(report: &mut Report, load: &str, trials: &[Trial; 2]) {
    report.title = "The coordinator dies and returns";
    report.method = format!(
        "{load} Node 1, the coordinator, is killed, and elected again when it returns far behind. \
         Under original validation it catches up, and then serves. Under seamless validation it \
         serves at once. Every acknowledged write was read back, and the replicas were compared."
    );
    let timelines = trials.iter().map(|trial| {
        let (validation, pause) = (trial.validation, millis(trial.pause_at_return()));
        let title = format!("{validation}: a pause of {pause} at the return");
        Timeline::whole(title, validation.into(), &trial.trace)
    });
    report.plot("as the coordinator dies and returns", timelines);
    let caption = "A pause is the longest time without an acknowledgement.";
    report.table("What clients saw", caption, trials.iter().map(row));
}

fn row(trial: &Trial) -> Row {
    (Row::default().text("validation", trial.validation))
        .time("pause without fault", trial.pause_without_fault())
        .time("pause at kill", trial.pause_at_kill())
        .time("pause at return", trial.pause_at_return())
        .count("slots behind", trial.reelected.last_activation_lag)
        .time("activation", trial.reelected.last_activation)
        .percentiles(trial.trace.outcome.latencies())
        .count("errors", trial.trace.errors())
}

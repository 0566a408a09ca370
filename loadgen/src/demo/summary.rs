//! The two trials, side by side.

use super::trial::Trial;
use crate::terminal::{Style, Styler, grouped, millis};

pub(super) fn table(trials: &[Trial; 2], styler: Styler) -> String {
    let row = |label: &str, cell: fn(&Trial) -> String| {
        let [left, right] = trials.each_ref().map(cell);
        format!("\n{label:<40}{left:>15}{right:>15}")
    };
    let bold = |text| styler.apply(Style::Bold, text);
    [
        bold(row("", |it| it.validation.to_string())),
        row("longest pause with no fault", |it| {
            millis(it.pause_without_fault())
        }),
        row("longest pause at the kill", |it| millis(it.pause_at_kill())),
        bold(row("longest pause after the return", |it| {
            millis(it.pause_at_return())
        })),
        row("lag at re-election", |it| {
            format!("{} slots", grouped(it.reelected.last_activation_lag))
        }),
        row("activation, from standing to serving", |it| {
            millis(it.reelected.last_activation)
        }),
        row("p99 latency over the whole run", |it| {
            let p99 = it.trace.outcome.measurements.latencies().percentile(99.0);
            p99.map_or_else(|| "-".into(), millis)
        }),
        row("writes not acknowledged", |it| grouped(it.trace.errors())),
    ]
    .concat()
}

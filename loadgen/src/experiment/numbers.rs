//! Figures, as the experiments pick and print them.

use std::time::Duration;

use bytesize::ByteSize;

pub(super) fn si(bytes: u64) -> String {
    ByteSize(bytes)
        .display()
        .si()
        .to_string()
        .replace(".0 ", " ")
}

pub(super) fn as_millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// The run whose figure is in the middle, or the higher of two that are. There must be one.
pub(super) fn median<T>(runs: &[T], figure: impl Fn(&T) -> f64) -> &T {
    let mut runs = Vec::from_iter(runs);
    runs.sort_by(|one, other| figure(one).total_cmp(&figure(other)));
    runs[runs.len() / 2]
}

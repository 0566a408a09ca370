//! Printing figures, one on each line.

use std::fmt::Display;
use std::time::Duration;

use crate::rows::Row;

#[derive(Clone, Copy)]
pub enum Unit {
    Count,
    Mebibytes,
    Milliseconds,
    PerSecond,
    Ratio,
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// Prints the median of `samples`, with the lowest and the highest if there are several.
pub fn figure(row: Row, what: impl Display, unit: Unit, samples: impl IntoIterator<Item = f64>) {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    let count = samples.len();
    let median = samples[(count - 1) / 2].midpoint(samples[count / 2]);
    let (digits, suffix) = match unit {
        Unit::Count => (0, ""),
        Unit::Mebibytes => (0, " MiB"),
        Unit::Milliseconds => (2, " ms"),
        Unit::PerSecond => (0, "/s"),
        Unit::Ratio => (2, "×"),
    };
    let spread = match samples[..] {
        [lowest, .., highest] => format!(" ({lowest:.digits$} to {highest:.digits$}, of {count})"),
        _ => String::new(),
    };
    println!("{row}: {what}: {median:.digits$}{suffix}{spread}");
}

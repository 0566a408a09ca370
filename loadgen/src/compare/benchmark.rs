//! `redis-benchmark`, against anything that speaks Redis's protocol.

use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use super::figures::Metric;
use super::options::System;
use super::programs;
use super::round::Round;
use crate::testbed::PATIENCE;

const ARGUMENTS: &str = "-t set -d 8 -r 100000 -c 50 -P 64 --csv -h 127.0.0.1";
/// One pipeline on every connection.
const WAVE: u64 = 50 * 64;
/// The rate that the unmeasured first run is sized for.
const GUESS_PER_SECOND: f64 = 200_000.0;

/// The tool takes a count and no time, so a first run finds the count that fills the time.
pub(super) fn measure(round: &mut Round<'_>, system: System, port: u16) -> Result<()> {
    let Some(program) = programs::find(round, "redis-benchmark") else {
        return Ok(());
    };
    TcpStream::connect((Ipv4Addr::LOCALHOST, port)).context("its Redis port is closed")?;
    let run = |requests| run(round, &program, port, requests).context("redis-benchmark");
    let first = run(GUESS_PER_SECOND * round.options.warm_up().as_secs_f64())?;
    let rate = run(first * round.options.duration.as_secs_f64())?;
    round.record(system.name(), Metric::BenchmarkPerS, rate);
    Ok(())
}

fn run(round: &Round<'_>, program: &Path, port: u16, requests: f64) -> Result<f64> {
    let requests = (requests as u64).clamp(WAVE, 1 << 30);
    let mut command = Command::new(program);
    command.args(ARGUMENTS.split(' '));
    command.args(["-p", &port.to_string()]);
    command.args(["-n", &requests.next_multiple_of(WAVE).to_string()]);
    let output = programs::output(command, round.dir, PATIENCE + round.options.duration * 10)?;
    rate(&output).with_context(|| format!("it printed no rate: {output:?}"))
}

fn rate(output: &str) -> Option<f64> {
    let mut lines = output.lines();
    let line = lines.find_map(|it| it.strip_prefix("\"SET\",\""))?;
    let rate = line.split('"').next()?.parse().ok();
    rate.filter(|rate: &f64| rate.is_finite() && *rate > 0.0)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_rate_is_found_among_warnings() {
        let output = "WARNING: no CONFIG\n\"test\",\"rps\"\n\"SET\",\"1234.50\",\"9.1\"\n";
        assert_eq!(super::rate(output), Some(1234.5));
        assert_eq!(super::rate("\"SET\",\"inf\"\n"), None);
    }
}

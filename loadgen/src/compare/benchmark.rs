//! `redis-benchmark`, against anything that speaks Redis's protocol.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::figures::Metric;
use super::options::System;
use super::programs;
use super::round::Round;
use crate::testbed::PATIENCE;

const ARGUMENTS: &str = "-d 8 -r 100000 -c 50 -P 64 --csv -h 127.0.0.1";

/// Releases a lock if its caller holds it. None does here, which spares Redis the write and its
/// sync, while Baton logs every script.
const RELEASE: &str = "if redis.call('get', KEYS[1]) == ARGV[1] then \
    return redis.call('del', KEYS[1]) else return 0 end";

/// One pipeline on every connection.
const WAVE: u64 = 50 * 64;
/// The rate that the unmeasured first run is sized for.
const GUESS_PER_SECOND: f64 = 200_000.0;

/// The tool takes a count and no time, so a first run finds the count that fills the time.
pub(super) fn measure(round: &mut Round<'_>, system: System, port: u16) -> Result<()> {
    let Some(program) = programs::find(round, "redis-benchmark") else {
        return Ok(());
    };
    let digest = load_script(port).context("loading a script through its Redis port")?;
    let release = ["evalsha", &digest, "1", "key:__rand_int__", "owner"];
    for (metric, words) in [
        (Metric::BenchmarkPerS, &["-t", "set"][..]),
        (Metric::ScriptsPerS, &release),
    ] {
        let run = |requests| run(round, &program, port, requests, words).context("redis-benchmark");
        let first = run(GUESS_PER_SECOND * round.options.warm_up().as_secs_f64())?;
        let rate = run(first * round.options.duration.as_secs_f64())?;
        round.record(system.name(), metric, rate);
    }
    Ok(())
}

/// Returns its digest.
fn load_script(port: u16) -> Result<String> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("SCRIPT LOAD \"{RELEASE}\"\r\n").as_bytes())?;
    let mut lines = BufReader::new(stream).lines();
    let mut next = || {
        lines
            .next()
            .context("it has closed")?
            .map_err(anyhow::Error::from)
    };
    let header = next()?;
    ensure!(header == "$40", "it answered {header:?}");
    next()
}

fn run(round: &Round<'_>, program: &Path, port: u16, requests: f64, words: &[&str]) -> Result<f64> {
    let requests = (requests as u64).clamp(WAVE, 1 << 30);
    let mut command = Command::new(program);
    command.args(ARGUMENTS.split(' '));
    command.args(["-p", &port.to_string()]);
    command.args(["-n", &requests.next_multiple_of(WAVE).to_string()]);
    command.args(words);
    let output = programs::output(command, round.dir, PATIENCE + round.options.duration * 10)?;
    rate(&output).with_context(|| format!("it printed no rate: {output:?}"))
}

fn rate(output: &str) -> Option<f64> {
    // The row's name is the command, and its rate comes next.
    let rate = output
        .lines()
        .last()?
        .split("\",\"")
        .nth(1)?
        .trim_end_matches('"')
        .parse()
        .ok();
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

//! Whether a state machine that sleeps costs its node the coordinator's role.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use baton_engine::NodeId;

use super::Row;
use crate::load::{longest_pause, under_load};
use crate::machines::{Kind, Tally, Tick, Ticker};
use crate::options::Options;
use crate::report::{Unit, figure, milliseconds};
use crate::testbed::{NODES, SHARD, Testbed};

#[derive(Clone, Copy)]
enum Sleepers {
    Coordinator,
    All,
}

struct Stall {
    changes: u64,
    pause: Duration,
}

pub fn run(options: &Options) -> Result<()> {
    let testbed = Testbed::start(options, Kind::Ticker)?;
    let (mut sent, mut rounds) = (Tally::default(), Vec::new());
    for _ in 0..options.rounds.get() {
        let mut stall = |sleepers| stall(options, &testbed, sleepers, &mut sent);
        rounds.push([stall(Sleepers::Coordinator)?, stall(Sleepers::All)?]);
    }
    testbed.check::<Ticker>(&(), sent)?;
    testbed.finish()?;

    for (at, place) in ["the coordinator", "all nodes"].into_iter().enumerate() {
        let (count, time) = (rounds.len(), options.stall);
        let what = format!("changes of coordinator in {count} stalls of {time:?} on {place}");
        let changes: u64 = rounds.iter().map(|it| it[at].changes).sum();
        figure(Row::Stall, what, Unit::Count, [changes as f64]);
        let what = format!("longest pause at a follower, in a stall on {place}");
        let pauses = rounds.iter().map(|it| milliseconds(it[at].pause));
        figure(Row::Stall, what, Unit::Milliseconds, pauses);
    }
    Ok(())
}

fn stall(
    options: &Options,
    testbed: &Testbed,
    sleepers: Sleepers,
    sent: &mut Tally,
) -> Result<Stall> {
    let coordinator = testbed.coordinator()?;
    let follower = NODES[usize::from(coordinator == NODES[0])];
    let nodes = match sleepers {
        Sleepers::Coordinator => vec![coordinator.get()],
        Sleepers::All => NODES.map(NodeId::get).to_vec(),
    };
    let micros = options.stall.as_micros().try_into()?;
    let client = testbed.client_at::<Ticker>(follower)?;
    let witness = testbed.client_at::<Ticker>(coordinator)?;

    let before = activations(testbed)?;
    let send = || client.write(SHARD, &Tick::next(sent));
    let ((began, ended), writes) = under_load(options.rate, send, || {
        let began = Instant::now();
        (witness.write(SHARD, &Tick::Sleep { nodes, micros })).wait()?;
        witness.read(SHARD, &()).wait()?;
        Ok((began, Instant::now()))
    })?;
    ensure!(
        ended - began >= options.stall,
        "the coordinator has not slept"
    );
    // An election that is under way ends first.
    testbed.coordinator()?;
    Ok(Stall {
        changes: activations(testbed)? - before,
        pause: longest_pause(&writes, began, ended),
    })
}

/// This also counts a coordinator that steps down and is elected again.
fn activations(testbed: &Testbed) -> Result<u64> {
    Ok(testbed.statuses()?.iter().map(|it| it.activations).sum())
}

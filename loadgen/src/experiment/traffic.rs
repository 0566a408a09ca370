//! The clients and loads that experiments are made of.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use baton_engine::table::{Command, Reply};
use baton_engine::{Client, ClientBuilder, NodeId, ShardId};

use crate::interrupt::block_on;
use crate::load::{Keys, Pace, Plan, Workload};
use crate::testbed::{PATIENCE, Testbed};

/// The node that the `lowest-id` detector prefers.
pub(super) const FIRST: NodeId = NodeId::new(1);

/// The size of the values that [`fill`] writes.
const FILL_VALUE: u64 = 32 << 10;
const FILL_WINDOW: usize = 64;

/// A client of every node but `spared`.
pub(super) fn client(testbed: &Testbed, spared: &[NodeId]) -> ClientBuilder {
    let nodes = testbed.nodes().into_iter();
    let client = Client::builder(testbed.cluster()).nodes(nodes.filter(|it| !spared.contains(it)));
    patient(client)
}

/// Has a client outwait any pause, so that none is cut short.
pub(super) fn patient(client: ClientBuilder) -> ClientBuilder {
    client.timeout(5 * PATIENCE).queue_bytes(256 << 20)
}

/// Writes of 8 bytes, until they are stopped.
pub(super) fn writes(keys: Keys, pace: Pace) -> Plan {
    let workload = Workload {
        keys,
        ..Workload::default()
    };
    Plan {
        duration: Duration::from_secs(365 * 86_400),
        ..Plan::new(workload, pace, Duration::ZERO)
    }
}

/// What [`fill`] makes grow.
#[derive(Clone, Copy, Debug)]
pub(super) enum Growth {
    /// One key is written again and again.
    Log,
    /// Every value has a key of its own.
    LogAndTable,
}

/// Writes `bytes` of large values as fast as they are taken, to keys that no workload uses.
pub(super) fn fill(client: &Client, bytes: u64, growth: Growth) -> Result<()> {
    let mut value = vec![0; FILL_VALUE as usize];
    fastrand::Rng::with_seed(0).fill(&mut value);
    let mut writes = (0..bytes.div_ceil(FILL_VALUE)).map(|index| {
        let key = match growth {
            Growth::Log => "fill".into(),
            Growth::LogAndTable => format!("fill-{index}"),
        };
        let length = FILL_VALUE.min(bytes - index * FILL_VALUE) as usize;
        let (key, value) = (key.as_bytes(), &value[..length]);
        client.write(ShardId::new(0), &Command::Set { key, value }.to_vec())
    });
    let mut window = VecDeque::from_iter(writes.by_ref().take(FILL_WINDOW));
    while let Some(reply) = window.pop_front() {
        let reply = block_on(reply)?.context("a large write failed")?;
        let reply = Reply::decode(&reply)?;
        ensure!(reply == Reply::Done, "a large write got {reply:?}");
        window.extend(writes.next());
    }
    Ok(())
}

/// Waits until every node follows the first, and is current.
pub(super) fn settle(testbed: &mut Testbed) -> Result<()> {
    for node in testbed.nodes() {
        testbed.wait_until(node, "follow node 1", |it| {
            it.coordinator == Some(FIRST) && !it.recovering
        })?;
    }
    Ok(())
}

//! The checks at the end, on each node's store and change stream.

use std::collections::BTreeMap;

use baton_engine::{StreamPosition, TypedClient};

use super::processes::Nodes;
use super::receiver::Receiver;
use super::{PATIENCE, wait_for};
use crate::app::{Found, Queue, Result, SHARD, Stage};

const UNFINISHED: [Stage; 3] = [Stage::Waiting, Stage::Leased, Stage::Done];

/// What one node has.
#[derive(PartialEq)]
struct Replica {
    /// The stages that each job has entered, in order.
    histories: BTreeMap<String, Vec<Stage>>,
    /// A node that has installed a snapshot has this from its peer.
    first_announced: Found,
}

impl Replica {
    fn read(client: &TypedClient<Queue>, end: StreamPosition) -> Result<Self> {
        let oldest = |stage| client.read_at_least(SHARD, end, &stage).wait();
        for stage in UNFINISHED {
            if let Some((_, name)) = oldest(stage)? {
                return Err(format!("a store still has {name} as {stage:?}").into());
            }
        }
        let mut histories = BTreeMap::<_, Vec<_>>::new();
        let mut events = client.watch(SHARD, StreamPosition::START)?;
        while events.position().events() < end.events() {
            let (_, (stage, name)) = events
                .wait_for(PATIENCE)
                .ok_or("the stream has stalled")??;
            histories.entry(name).or_default().push(stage);
        }
        Ok(Self {
            histories,
            first_announced: oldest(Stage::Announced)?,
        })
    }

    fn count(&self, job: &str, stage: Stage) -> usize {
        let history = self.histories.get(job).into_iter().flatten();
        history.filter(|&&it| it == stage).count()
    }
}

pub fn check(nodes: &Nodes, receiver: &Receiver, jobs: &[String], expired: &[String]) -> Result {
    let client = nodes.client(nodes.ids())?;
    // A job that moves between two reads also moves the stream.
    let end = wait_for("the queue to drain", || {
        let before = client.position(SHARD).wait()?;
        for stage in UNFINISHED {
            if client.read(SHARD, &stage).wait()?.is_some() {
                return Ok(None);
            }
        }
        Ok(Some(client.position(SHARD).wait()?).filter(|it| it.events() == before.events()))
    })?;

    let replica = Replica::read(&client, end)?;
    for node in nodes.ids() {
        if Replica::read(&nodes.client(vec![node])?, end)? != replica {
            return Err(format!("node {node} differs from another").into());
        }
    }
    for job in jobs {
        let ends = [Stage::Done, Stage::Announced].map(|stage| replica.count(job, stage));
        let has_expired = replica.count(job, Stage::Waiting) > 1;
        if ends != [1, 1] || (expired.contains(job) && !has_expired) {
            let history = replica.histories.get(job);
            return Err(format!("{job} has the history {history:?}").into());
        }
        if !receiver.has(job) {
            return Err(format!("{job} has not reached the webhook").into());
        }
    }
    if [replica.histories.len(), receiver.jobs()] != [jobs.len(); 2] {
        return Err("there are jobs that nobody has submitted".into());
    }
    let (count, repeats) = (jobs.len(), receiver.repeats());
    println!("All {count} jobs were completed exactly once, and the nodes agree on every event.");
    println!("Each has reached the webhook. Posts that were repeated: {repeats}.");
    Ok(())
}

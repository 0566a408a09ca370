//! Load on a cluster, through the native client.
//!
//! A [`Load`] runs on a thread of its own, so that its owner is free to cause faults, and to note
//! their times by [`Load::now`]. Its backlog is bounded by the client's `queue_bytes`.

mod driver;
mod outcome;
mod pipeline;
mod plan;
mod source;
mod workload;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use baton_engine::{Client, ShardId};

use crate::interrupt;
use crate::measure::Counts;
use driver::{Control, Driver};
pub use outcome::{Acknowledged, Generator, LATE, Outcome};
pub use plan::{Pace, Plan, Schedule};
pub(crate) use source::{OWN_COMMANDS, Source};
pub use workload::{Encoder, Key, Keys, Kind, MAX_KEYS, Workload};

/// A load under way. Dropping it abandons it.
#[derive(Debug)]
pub struct Load {
    origin: Instant,
    control: Arc<Control>,
    thread: Option<JoinHandle<Outcome>>,
}

impl Load {
    /// Waits until every shard answers, so that connecting is not measured, and starts the load.
    pub fn start(client: Client, plan: Plan) -> Result<Self> {
        Self::start_with(client, plan, Encoder::new(plan.workload))
    }

    /// The same, with the commands and queries of `source` in place of the table's.
    pub(crate) fn start_with<S: Source>(client: Client, plan: Plan, mut source: S) -> Result<Self> {
        let query = source.probe()?;
        let probe = |shard| (shard, client.read(ShardId::new(shard), &query));
        for (shard, reply) in Vec::from_iter((0..client.shards()).map(probe)) {
            let reply = interrupt::block_on(reply)?;
            S::check_probe(&reply.with_context(|| format!("shard {shard} does not serve"))?)?;
        }
        let (origin, control) = (Instant::now(), Arc::default());
        let driver = Driver::new(client, plan, source, origin, Arc::clone(&control));
        let thread = thread::Builder::new().name("load".into());
        Ok(Self {
            origin,
            control,
            thread: Some(thread.spawn(|| driver.run())?),
        })
    }

    /// The time on the clock of the measurements.
    pub fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    pub fn counts(&self) -> Counts {
        *(self.control.counts.lock()).unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether everything has been sent, and has ended.
    pub fn is_finished(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Ends the sending now, ahead of the plan.
    pub fn stop(&self) {
        self.raise(&self.control.stop);
    }

    /// Waits for the end of the sending, and then for the answers. After Ctrl-C it returns at
    /// once, and what is unanswered counts as unknown.
    pub fn finish(mut self) -> Outcome {
        while !self.is_finished() {
            if interrupt::sleep(Duration::from_millis(5)).is_err() {
                self.raise(&self.control.abandon);
                break;
            }
        }
        let thread = self.thread.take().expect("only this takes the thread");
        (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    fn raise(&self, flag: &AtomicBool) {
        flag.store(true, Ordering::Relaxed);
        self.thread.iter().for_each(|it| it.thread().unpark());
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.raise(&self.control.abandon);
    }
}

//! A pinned thread, and the shards that it runs.

use std::io;
use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};

use baton_core::Input;

use super::driver::Shard;
use super::open::ShardQueues;
use super::stopwatch::Stopwatch;
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::runtime::{Backlog, Executor, Notifier, Pass, RunState, StartTimes};

/// How long a stopping node waits for its shards to be taken over.
const HANDOVER: Duration = Duration::from_secs(3);

/// A server for another protocol, which shares a shard thread.
pub(crate) trait FrontEnd {
    /// Does a short slice of work. It is called whenever the thread is woken,
    /// which is at least every [`tick`](crate::runtime::tick).
    fn pass(&mut self, cx: &mut Context<'_>, now: Instant) -> Backlog;

    /// The node is stopping: take on nothing new. Returns whether all is done.
    fn wind_down(&mut self) -> bool;
}

/// Makes a [`FrontEnd`], on its executor.
pub(crate) type MakeFrontEnd = Box<dyn FnOnce() -> io::Result<Box<dyn FrontEnd>> + Send>;

pub(crate) struct ShardThread {
    pub core: usize,
    pub spin: Duration,
    pub notifier: Arc<Notifier>,
    pub shards: Vec<ShardQueues>,
    pub front_end: Option<MakeFrontEnd>,
}

impl ShardThread {
    pub fn run(self, env: &NodeEnv, ready: &dyn Fn()) -> Result<(), Failure> {
        // Pinned first, so that the state is allocated near its core.
        let executor = Executor::new(Some(self.core), self.spin).map_err(Failure::Executor)?;
        let opened = self.shards.into_iter().map(|queues| queues.open(env));
        let opened = opened.collect::<Result<Vec<_>, _>>()?;
        ready();
        let Some(cluster_id) = env.await_founding() else {
            return Ok(());
        };
        executor.run(&self.notifier, || {
            let shards = opened.into_iter().map(|shard| shard.start(env, cluster_id));
            let mut event_loop = ShardLoop {
                shards: shards.collect::<Result<_, _>>()?,
                front_end: self.front_end.map(|make| make()).transpose()?,
                stopping: None,
                stopwatch: Stopwatch::new(),
            };
            Ok(move |cx: &mut Context<'_>, began| event_loop.pass(cx, began, env.shutdown.state()))
        })
    }
}

struct ShardLoop {
    shards: Vec<Shard>,
    front_end: Option<Box<dyn FrontEnd>>,
    stopping: Option<Instant>,
    stopwatch: Stopwatch,
}

impl ShardLoop {
    fn pass(
        &mut self,
        cx: &mut Context<'_>,
        began: StartTimes,
        state: RunState,
    ) -> Result<Pass<()>, Failure> {
        let (now, mut backlog) = (began.pass, Backlog::Cleared);
        if let Some(front_end) = &mut self.front_end {
            backlog |= front_end.pass(cx, now);
        }
        let mut passed = self
            .shards
            .iter_mut()
            .try_for_each(|shard| shard.pass(cx, now).map(|left| backlog |= left));
        if let Some(turn) = self.stopwatch.read(began.turn) {
            passed = passed.and_then(|()| self.tell_all(|| Input::TurnTook(turn)));
        }
        if state == RunState::Stopping {
            passed = passed.and_then(|()| self.tell_all(|| Input::Leave));
        }
        let goes_on =
            state == RunState::Running || (state == RunState::Stopping && !self.hand_over(now));
        if passed.is_ok() && goes_on {
            return Ok(Pass::Continue(backlog));
        }
        // Every log that can be is sealed, whatever has happened to another.
        let closed = self
            .shards
            .drain(..)
            .map(|shard| Ok(shard.host.wal.close()?));
        closed.fold(passed, Result::and).map(Pass::Done)
    }

    /// Returns whether there is no reason to wait any longer.
    fn hand_over(&mut self, now: Instant) -> bool {
        let mut done = self
            .front_end
            .as_mut()
            .is_none_or(|front_end| front_end.wind_down());
        done &= self.shards.iter().all(|shard| shard.replica.has_left());
        done || now - *self.stopping.get_or_insert(now) >= HANDOVER
    }

    fn tell_all(&mut self, input: impl Fn() -> Input) -> Result<(), Failure> {
        (self.shards.iter_mut()).try_for_each(|shard| shard.handle(input()))
    }
}

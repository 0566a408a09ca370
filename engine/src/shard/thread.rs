//! A pinned thread, and the shards that it runs.

use std::io;
use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};

use super::stopwatch::Stopwatch;
use super::{Shard, ShardPlan};
use crate::node::Failure;
use crate::node::{Phase, Ready, Site};
use crate::runtime::{Began, Bell, Executor, Pass};
use baton_core::replica::Backlog;

/// How long a stopping node waits for its shards to be taken over.
const HANDOVER: Duration = Duration::from_secs(3);

/// Other work that shares a shard thread, such as a front end.
pub(crate) trait Guest {
    /// Does a short slice of work. It is called whenever the thread is woken,
    /// which is at least every [`tick`](crate::runtime::tick).
    fn pass(&mut self, cx: &mut Context<'_>, now: Instant) -> Backlog;

    /// The node is stopping: take on nothing new. Returns whether all is done.
    fn wind_down(&mut self) -> bool;
}

/// Makes a [`Guest`], on its executor.
pub(crate) type GuestPlan = Box<dyn FnOnce() -> io::Result<Box<dyn Guest>> + Send>;

pub(crate) struct ShardThread {
    pub core: usize,
    pub spin: Duration,
    pub bell: Arc<Bell>,
    pub shards: Vec<ShardPlan>,
    pub guest: Option<GuestPlan>,
}

impl ShardThread {
    pub fn run(self, site: &Site, ready: Ready) -> Result<(), Failure> {
        // Pinned first, so that the state is allocated near its core.
        let executor = Executor::new(Some(self.core), self.spin).map_err(Failure::Executor)?;
        let opened = self.shards.into_iter().map(|plan| plan.open(site));
        let opened = opened.collect::<Result<Vec<_>, _>>()?;
        ready.confirm();
        let Some(cluster_id) = site.await_founding() else {
            return Ok(());
        };
        executor.run(&self.bell, || {
            let shards = opened
                .into_iter()
                .map(|shard| shard.start(site, cluster_id));
            let mut core = Core {
                shards: shards.collect::<Result<_, _>>()?,
                guest: self.guest.map(|make| make()).transpose()?,
                stopping: None,
                stopwatch: Stopwatch::new(),
            };
            Ok(move |cx: &mut Context<'_>, began| core.pass(cx, began, site.phase()))
        })
    }
}

struct Core {
    shards: Vec<Shard>,
    guest: Option<Box<dyn Guest>>,
    stopping: Option<Instant>,
    stopwatch: Stopwatch,
}

impl Core {
    fn pass(
        &mut self,
        cx: &mut Context<'_>,
        began: Began,
        phase: Phase,
    ) -> Result<Pass<()>, Failure> {
        let (now, mut backlog) = (began.pass, Backlog::Cleared);
        if let Some(guest) = &mut self.guest {
            backlog |= guest.pass(cx, now);
        }
        let passed = self
            .shards
            .iter_mut()
            .try_for_each(|shard| shard.pass(cx, now).map(|left| backlog |= left));
        self.time_turn(began);
        let goes_on = phase == Phase::Running || (phase == Phase::Stopping && !self.hand_over(now));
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
        let mut done = self.guest.as_mut().is_none_or(|guest| guest.wind_down());
        for shard in &mut self.shards {
            shard.replica.leave();
            done &= shard.replica.has_left();
        }
        done || now - *self.stopping.get_or_insert(now) >= HANDOVER
    }

    fn time_turn(&mut self, began: Began) {
        if let Some(turn) = self.stopwatch.read(began.turn) {
            for shard in &mut self.shards {
                shard.host.longest_turn = shard.host.longest_turn.max(turn);
            }
        }
    }
}

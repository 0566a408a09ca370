//! A pinned thread, and the shards that it runs.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use baton_core::{Input, State};
use baton_netio::Registration;
use baton_wal::Ring;

use super::driver::Shard;
use super::open::ShardQueues;
use super::stopwatch::Stopwatch;
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::runtime::{Executor, ReadySet, RunState, Scheduler, Shutdown};

/// How long a stopping node waits for its shards to be taken over, and how often it looks.
const HANDOVER: Duration = Duration::from_secs(3);
const HANDOVER_CHECK: Duration = Duration::from_millis(5);

/// A server for another protocol, which shares a shard thread.
pub(crate) trait FrontEnd {
    /// Does a short slice of work. It is called whenever its waker has been woken.
    fn pass(&mut self, cx: &mut Context<'_>, now: Instant);

    /// The node is stopping: take on nothing new. Returns whether all is done.
    fn wind_down(&mut self) -> bool;
}

/// Makes a [`FrontEnd`], on its thread.
pub(crate) type MakeFrontEnd = Box<dyn FnOnce() -> io::Result<Box<dyn FrontEnd>> + Send>;

/// Its tasks are its shards, in order, then its front end, and then its ring.
pub(crate) struct ShardThread {
    core: usize,
    front_end_task: usize,
    pub ready: Arc<ReadySet>,
    pub shards: Vec<ShardQueues>,
    pub front_end: Option<MakeFrontEnd>,
}

impl ShardThread {
    pub fn new(place: &baton_tuning::Executor) -> Self {
        Self {
            core: place.core,
            front_end_task: place.shards.len(),
            ready: ReadySet::new(place.shards.len() + 2),
            shards: Vec::new(),
            front_end: None,
        }
    }

    pub fn front_end_waker(&self) -> Waker {
        self.ready.waker(self.front_end_task)
    }

    pub fn core(&self) -> usize {
        self.core
    }

    /// `states` has one for each of its shards.
    pub fn run(self, env: &NodeEnv, states: Vec<State>, ready: &dyn Fn()) -> Result<(), Failure> {
        // Pinned first, so that the state is allocated near its core.
        let core = env.placement.is_pinned.then_some(self.core);
        let executor = Executor::new(core).map_err(Failure::Executor)?;
        let mut scheduler = Scheduler::new(self.ready.clone(), env.placement.spin)?;
        let (ring, front_end_waker) = (Ring::new(self.shards.len())?, self.front_end_waker());
        let opened = self.shards.into_iter().zip(states).enumerate();
        let opened = opened.map(|(index, (queues, state))| queues.open(env, index, state));
        let opened = opened.collect::<Result<Vec<_>, _>>()?;
        ready();
        let Some(cluster_id) = env.await_founding() else {
            return Ok(());
        };
        executor.run_blocking(|| {
            front_end_waker.wake_by_ref();
            let shards = opened.into_iter().map(|shard| shard.start(env, cluster_id));
            let mut tasks = Tasks {
                ring_watch: Registration::new(ring.as_raw_fd())?,
                ring_waker: self.ready.waker(self.front_end_task + 1),
                ring,
                shards: shards.collect(),
                front_end: self.front_end.map(|make| make()).transpose()?,
                front_end_waker,
                ready: self.ready,
                woken: Vec::new(),
                stopwatch: Stopwatch::new(),
            };
            let served = tasks.serve(&mut scheduler, &env.shutdown);
            if let Err(Failure::Machine { .. }) = served {
                // The next start then meets that slot in its replay, where it stops only that shard.
                _ = tasks.tell_all(|| Input::Close);
            }
            served.and(tasks.close_logs())
        })
    }
}

struct Tasks {
    ring_watch: Registration,
    ring_waker: Waker,
    /// Dropped before the shards, whose writes it waits for.
    ring: Ring,
    shards: Vec<Shard>,
    front_end: Option<Box<dyn FrontEnd>>,
    front_end_waker: Waker,
    ready: Arc<ReadySet>,
    /// The shards of the current turn.
    woken: Vec<usize>,
    stopwatch: Stopwatch,
}

impl Tasks {
    fn serve(&mut self, scheduler: &mut Scheduler, shutdown: &Shutdown) -> Result<(), Failure> {
        while shutdown.state() == RunState::Running {
            self.turn(scheduler.wait(Duration::MAX)?)?;
        }
        let stopped = Instant::now();
        self.tell_all(|| Input::Leave)?;
        while !shutdown.is_halted() && stopped.elapsed() < HANDOVER {
            let now = scheduler.wait(HANDOVER_CHECK)?;
            self.front_end_waker.wake_by_ref();
            self.turn(now)?;
            if self.wind_down() {
                break;
            }
        }
        self.tell_all(|| Input::Close)
    }

    /// Runs the tasks that have been woken, and no others. The shards go in step, so that their
    /// logs' writes reach the disk together, and before any state machine has its turn.
    fn turn(&mut self, now: Instant) -> Result<(), Failure> {
        let count = self.shards.len();
        self.ready.take(count + 1);
        (self.ring_watch).take_readable(&mut Context::from_waker(&self.ring_waker));
        while let Some(completion) = self.ring.reap()? {
            self.shards[completion.index()].complete_write(completion, now)?;
        }
        if self.ready.take(count)
            && let Some(front_end) = &mut self.front_end
        {
            front_end.pass(&mut Context::from_waker(&self.front_end_waker), now);
        }
        self.woken.clear();
        self.ready.take_below(count, &mut self.woken);
        for phase in [Shard::dispatch, Shard::serve] {
            for &index in &self.woken {
                phase(&mut self.shards[index], now, &mut self.ring)?;
            }
            self.ring.submit()?;
        }
        // A machine's thread may take this core as soon as it wakes.
        for &index in &self.woken {
            self.shards[index].wake_machine();
        }
        while let Some(peer) = self.shards[0].host.suspects.pop() {
            self.tell_all(|| Input::Suspected(peer))?;
        }
        match self.stopwatch.read_record(now) {
            Some(longest) => self.tell_all(|| Input::TurnTook(longest)),
            None => Ok(()),
        }
    }

    /// Returns whether there is no reason to wait any longer.
    fn wind_down(&mut self) -> bool {
        let is_done = (self.front_end.as_mut()).is_none_or(|front_end| front_end.wind_down());
        is_done && self.shards.iter().all(|shard| shard.replica.has_left())
    }

    fn tell_all(&mut self, input: impl Fn() -> Input) -> Result<(), Failure> {
        (self.shards.iter_mut()).try_for_each(|shard| shard.tell(input()))
    }

    /// Seals every log that can be, whatever has happened to another.
    fn close_logs(&mut self) -> Result<(), Failure> {
        let mut closed = Ok(());
        for index in 0..self.shards.len() {
            // A log closes alone on the ring, and one that has failed may have left a write there.
            self.drain_ring()?;
            closed = closed.and(self.shards[index].host.wal.close(&mut self.ring));
        }
        Ok(closed?)
    }

    fn drain_ring(&mut self) -> Result<(), Failure> {
        while self.ring.is_writing() {
            self.ring.wait()?;
            while let Some(completion) = self.ring.reap()? {
                // A failure is final, so closing that log reports it.
                _ = self.shards[completion.index()]
                    .host
                    .wal
                    .complete(completion);
            }
        }
        Ok(())
    }
}

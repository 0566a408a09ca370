//! Gathering the series of a thread's connections into runs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use baton_client::{Cause, ClientError};
use baton_core::protocol::{MAX_RUN_ITEMS, Run, RunBuilder};
use baton_table::redis::Series;
use baton_tuning::ShardId;

use super::channel::Channel;
use super::connector::ShardConnector;
use super::shard_ops::{Path, Place};
use super::shared::Shared;

/// A run closes at this size, so that its shard applies it in a short time.
const RUN_BYTES: usize = 64 << 10;

/// The most room for answers in one run, unless one series alone needs more.
const RUN_ROOM: usize = (2 << 20) - (64 << 10);

/// The most room in flight, unless one run alone has more. Replicas keep 4 MiB
/// of a session's replies, so within this a retry always finds its own.
const FLIGHT_ROOM: usize = 7 << 19;

/// Whose a series is.
#[derive(Clone, Copy)]
pub(super) struct Requester {
    pub index: usize,
    /// The connection, since another may have the index by the time of the answer.
    pub id: u64,
    pub place: Place,
}

#[derive(Default)]
struct RunInfo {
    requesters: Vec<Requester>,
    room: usize,
}

struct Waiting {
    path: Path,
    run: Run,
    info: RunInfo,
    deadline: Duration,
}

struct RunQueue {
    channel: Channel<RunInfo>,
    /// The run being gathered for each path.
    gathering: [(RunBuilder, RunInfo); 2],
    /// A connection has one series here at most.
    waiting: VecDeque<Waiting>,
    room_in_flight: usize,
}

/// A thread's queue for each shard. Each is made when it is first needed.
pub(super) struct RunQueues {
    shared: Arc<Shared>,
    connector: ShardConnector,
    queues: Vec<(ShardId, RunQueue)>,
    scratch: Vec<u8>,
    now: Duration,
}

impl RunQueues {
    pub fn new(shared: Arc<Shared>, connector: ShardConnector) -> Self {
        Self {
            shared,
            connector,
            queues: Vec::new(),
            scratch: Vec::new(),
            now: Duration::ZERO,
        }
    }

    /// Starts a pass, and hands each series that has ended to `deliver`.
    pub fn receive(
        &mut self,
        cx: &mut Context<'_>,
        now: Duration,
        mut deliver: impl FnMut(Requester, Result<&[u8], &ClientError>),
    ) {
        self.now = now;
        for (_, queue) in &mut self.queues {
            queue.channel.receive(cx, now);
            queue.complete(now, &mut deliver);
        }
    }

    pub fn submit(&mut self, shard: ShardId, path: Path, series: &Series<'_>, from: Requester) {
        let known = self.queues.iter().position(|(of, _)| *of == shard);
        let index = known.unwrap_or_else(|| {
            let channel = Channel::new(&self.shared, &self.connector, shard);
            let queue = RunQueue {
                channel,
                gathering: Default::default(),
                waiting: VecDeque::new(),
                room_in_flight: 0,
            };
            self.queues.push((shard, queue));
            self.queues.len() - 1
        });
        self.scratch.clear();
        series.encode(&mut self.scratch);
        (self.queues[index].1).gather(self.now, path, &self.scratch, series.room, from);
    }

    /// Ends a pass: what it has gathered goes out.
    pub fn transmit(&mut self, cx: &mut Context<'_>) {
        for (_, queue) in &mut self.queues {
            queue.seal(self.now, Path::Log);
            queue.seal(self.now, Path::Index);
            queue.release(self.now);
            queue.channel.transmit(cx, self.now);
        }
    }

    pub fn close(&mut self, cx: &mut Context<'_>) {
        (self.queues.iter_mut()).for_each(|(_, queue)| queue.channel.close(cx));
    }
}

impl RunQueue {
    fn gather(&mut self, now: Duration, path: Path, item: &[u8], room: usize, from: Requester) {
        let (run, info) = &self.gathering[path as usize];
        if run.count() == MAX_RUN_ITEMS
            || run.bytes() + item.len() > RUN_BYTES
            || info.room + room > RUN_ROOM
        {
            self.seal(now, path);
        }
        let (run, info) = &mut self.gathering[path as usize];
        run.push(item);
        info.requesters.push(from);
        info.room += room;
    }

    fn seal(&mut self, now: Duration, path: Path) {
        let (run, info) = &mut self.gathering[path as usize];
        if run.count() > 0 {
            self.waiting.push_back(Waiting {
                path,
                run: run.finish(),
                info: std::mem::take(info),
                deadline: now + Channel::<RunInfo>::TIMEOUT,
            });
        }
    }

    fn release(&mut self, now: Duration) {
        while self.channel.takes_runs()
            && let Some(next) = self.waiting.pop_front_if(|next| {
                self.room_in_flight == 0 || self.room_in_flight + next.info.room <= FLIGHT_ROOM
            })
        {
            self.room_in_flight += next.info.room;
            let (session, count) = (&mut self.channel.session, next.info.requesters.len());
            match next.path {
                Path::Log => session.write(now, next.run, count, next.info),
                Path::Index => session.read(now, next.run, count, next.info),
            }
        }
    }

    fn complete(
        &mut self,
        now: Duration,
        deliver: &mut impl FnMut(Requester, Result<&[u8], &ClientError>),
    ) {
        while let Some((info, result)) = self.channel.session.poll_completion() {
            self.room_in_flight -= info.room;
            let requesters = info.requesters.into_iter();
            match &result {
                Ok(answers) => (requesters.zip(answers.iter()))
                    .for_each(|(requester, it)| deliver(requester, it)),
                Err(error) => requesters.for_each(|requester| deliver(requester, Err(error))),
            }
        }
        while let Some(overdue) = self.waiting.pop_front_if(|next| next.deadline <= now) {
            let error = ClientError::not_applied(Cause::TimedOut)
                .with_detail("earlier requests to the shard are still unanswered");
            (overdue.info.requesters.into_iter())
                .for_each(|requester| deliver(requester, Err(&error)));
        }
    }
}

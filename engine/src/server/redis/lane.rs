//! Gathering the series of a thread's connections into runs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use baton_core::protocol::{MAX_RUN_ITEMS, Run, RunBuilder};
use baton_table::redis::Series;
use baton_tuning::ShardId;

use super::Shared;
use super::channel::Channel;
use super::connector::ShardConnector;
use super::plan::Place;
use crate::{Cause, ClientError};

/// A run closes at this size, so that its shard applies it in a short time.
const RUN_BYTES: usize = 64 << 10;

/// The most room for answers in one run, unless one series alone needs more.
const RUN_ROOM: usize = (2 << 20) - (64 << 10);

/// The most room in flight, unless one run alone has more. Replicas keep 4 MiB
/// of a session's replies, so within this a retry always finds its own.
const FLIGHT_ROOM: usize = 7 << 19;

/// How a series is served.
#[derive(Clone, Copy)]
pub(super) enum Path {
    Log,
    /// As a read, at an index that the coordinator vouches for.
    Index,
}

/// Whose a series is.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub seat: usize,
    /// The connection, since another may have the seat by the time of the answer.
    pub id: u64,
    pub place: Place,
}

#[derive(Default)]
struct Receipt {
    claims: Vec<Claim>,
    room: usize,
}

struct Waiting {
    path: Path,
    run: Run,
    receipt: Receipt,
    deadline: Duration,
}

struct Lane {
    channel: Channel<Receipt>,
    /// The run being gathered for each path.
    gathering: [(RunBuilder, Receipt); 2],
    /// A connection has one series here at most.
    waiting: VecDeque<Waiting>,
    room_in_flight: usize,
}

/// A thread's ways to the shards. Each is made when it is first needed.
pub(super) struct Lanes {
    shared: Arc<Shared>,
    connector: ShardConnector,
    lanes: Vec<(ShardId, Lane)>,
    scratch: Vec<u8>,
    now: Duration,
}

impl Lanes {
    pub fn new(shared: Arc<Shared>, connector: ShardConnector) -> Self {
        Self {
            shared,
            connector,
            lanes: Vec::new(),
            scratch: Vec::new(),
            now: Duration::ZERO,
        }
    }

    /// Starts a pass, and hands each series that has ended to `land`.
    pub fn receive(
        &mut self,
        cx: &mut Context<'_>,
        now: Duration,
        mut land: impl FnMut(Claim, Result<&[u8], &ClientError>),
    ) {
        self.now = now;
        for (_, lane) in &mut self.lanes {
            lane.channel.receive(cx, now);
            lane.complete(now, &mut land);
        }
    }

    pub fn submit(&mut self, shard: ShardId, path: Path, series: &Series<'_>, claim: Claim) {
        let known = self.lanes.iter().position(|(of, _)| *of == shard);
        let index = known.unwrap_or_else(|| {
            let channel = Channel::new(&self.shared, &self.connector, shard);
            self.lanes.push((shard, Lane::new(channel)));
            self.lanes.len() - 1
        });
        self.scratch.clear();
        series.encode(&mut self.scratch);
        (self.lanes[index].1).gather(self.now, path, &self.scratch, series.room, claim);
    }

    /// Ends a pass: what it has gathered goes out.
    pub fn transmit(&mut self, cx: &mut Context<'_>) {
        for (_, lane) in &mut self.lanes {
            lane.seal(self.now, Path::Log);
            lane.seal(self.now, Path::Index);
            lane.release(self.now);
            lane.channel.transmit(cx, self.now);
        }
    }

    pub fn close(&mut self, cx: &mut Context<'_>) {
        (self.lanes.iter_mut()).for_each(|(_, lane)| lane.channel.close(cx));
    }
}

impl Lane {
    fn new(channel: Channel<Receipt>) -> Self {
        Self {
            channel,
            gathering: Default::default(),
            waiting: VecDeque::new(),
            room_in_flight: 0,
        }
    }

    fn gather(&mut self, now: Duration, path: Path, item: &[u8], room: usize, claim: Claim) {
        let (run, receipt) = &self.gathering[path as usize];
        if run.count() == MAX_RUN_ITEMS
            || run.bytes() + item.len() > RUN_BYTES
            || receipt.room + room > RUN_ROOM
        {
            self.seal(now, path);
        }
        let (run, receipt) = &mut self.gathering[path as usize];
        run.push(item);
        receipt.claims.push(claim);
        receipt.room += room;
    }

    fn seal(&mut self, now: Duration, path: Path) {
        let (run, receipt) = &mut self.gathering[path as usize];
        if run.count() > 0 {
            self.waiting.push_back(Waiting {
                path,
                run: run.finish(),
                receipt: std::mem::take(receipt),
                deadline: now + Channel::<Receipt>::TIMEOUT,
            });
        }
    }

    fn release(&mut self, now: Duration) {
        while self.channel.takes_runs()
            && let Some(next) = self.waiting.pop_front_if(|next| {
                self.room_in_flight == 0 || self.room_in_flight + next.receipt.room <= FLIGHT_ROOM
            })
        {
            self.room_in_flight += next.receipt.room;
            let (session, count) = (&mut self.channel.session, next.receipt.claims.len());
            match next.path {
                Path::Log => session.write(now, next.run, count, next.receipt),
                Path::Index => session.read(now, next.run, count, next.receipt),
            }
        }
    }

    fn complete(
        &mut self,
        now: Duration,
        land: &mut impl FnMut(Claim, Result<&[u8], &ClientError>),
    ) {
        while let Some((receipt, result)) = self.channel.session.poll_completion() {
            self.room_in_flight -= receipt.room;
            let claims = receipt.claims.into_iter();
            match &result {
                Ok(answers) => (claims.zip(answers.iter())).for_each(|(claim, it)| land(claim, it)),
                Err(error) => claims.for_each(|claim| land(claim, Err(error))),
            }
        }
        while let Some(overdue) = self.waiting.pop_front_if(|next| next.deadline <= now) {
            let error = ClientError::not_applied(Cause::TimedOut)
                .with_detail("earlier requests to the shard are still unanswered");
            (overdue.receipt.claims.into_iter()).for_each(|claim| land(claim, Err(&error)));
        }
    }
}

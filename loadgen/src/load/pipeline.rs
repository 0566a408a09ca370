//! The operations of one kind for one shard: gathered into batches, sent, and awaited in order.

use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use baton_engine::{Batch, BatchReply, Cause, Client, ClientError, Outcome, Replies, ShardId};

use super::Kind;
use crate::measure::{Cohort, Loss};

type Check = fn(Kind, &Replies) -> Result<(), String>;

pub(super) struct Pipeline {
    shard: ShardId,
    kind: Kind,
    check: Check,
    batch: Batch,
    cohorts: Vec<Cohort>,
    /// The workload's indexes since the last batch. Those of this pipeline are in `batch`.
    span: Range<u64>,
    in_flight: VecDeque<(SentBatch, BatchReply)>,
}

pub(super) struct SentBatch {
    pub shard: ShardId,
    pub kind: Kind,
    pub cohorts: Vec<Cohort>,
    pub span: Range<u64>,
}

pub(super) type EndedBatch = (SentBatch, Result<(), Failure>);

pub(super) enum Failure {
    /// The backlog was full.
    Shed,
    Error(Loss, String),
}

impl Pipeline {
    pub fn new(shard: ShardId, kind: Kind, check: Check) -> Self {
        Self {
            shard,
            kind,
            check,
            batch: Batch::new(),
            cohorts: Vec::new(),
            span: 0..0,
            in_flight: VecDeque::new(),
        }
    }

    /// Adds operation `index`, and says whether the batch must be sent now.
    #[inline]
    pub fn push(&mut self, index: u64, scheduled: Duration, item: &[u8]) -> bool {
        self.batch.push(item);
        self.span.end = index + 1;
        match self.cohorts.last_mut() {
            Some(cohort) if cohort.scheduled == scheduled => cohort.count += 1,
            _ => self.cohorts.push(Cohort {
                scheduled,
                count: 1,
            }),
        }
        self.batch.is_full()
    }

    /// Leaves the operations below `index` out of the next batch's span: they were never made.
    pub fn skip_to(&mut self, index: u64) {
        assert!(self.batch.is_empty(), "a span has no holes");
        self.span = index..index;
    }

    /// Sends the batch, if there is one. A refusal ends at once, so it takes no place in line.
    pub fn send(&mut self, client: &Client) -> Option<EndedBatch> {
        if self.batch.is_empty() {
            return None;
        }
        let reply = match self.kind {
            Kind::Write => client.write_batch(self.shard, &mut self.batch),
            Kind::Read => client.read_batch(self.shard, &mut self.batch),
        };
        let sent = SentBatch {
            shard: self.shard,
            kind: self.kind,
            cohorts: std::mem::take(&mut self.cohorts),
            span: self.span.clone(),
        };
        self.span.start = self.span.end;
        if reply.is_ready() {
            return Some((sent, self.judge(reply.wait())));
        }
        self.in_flight.push_back((sent, reply));
        None
    }

    /// The oldest batch, if it ends within `time`.
    pub fn wait_for(&mut self, time: Duration) -> Option<EndedBatch> {
        let result = self.in_flight.front_mut()?.1.wait_for(time)?;
        Some((self.in_flight.pop_front()?.0, self.judge(result)))
    }

    /// The oldest batch, if it has ended. If not, `waker` hears when it does.
    pub fn poll(&mut self, waker: &Waker) -> Option<EndedBatch> {
        let result = poll(&mut self.in_flight.front_mut()?.1, waker)?;
        Some((self.in_flight.pop_front()?.0, self.judge(result)))
    }

    /// Stops waiting for the oldest batch.
    pub fn abandon(&mut self) -> Option<EndedBatch> {
        let (sent, _) = self.in_flight.pop_front()?;
        let failure = Failure::Error(self.doubt(), "not answered when the run ended".into());
        Some((sent, Err(failure)))
    }

    fn judge(&self, result: Result<Replies, ClientError>) -> Result<(), Failure> {
        match result {
            Ok(replies) => {
                (self.check)(self.kind, &replies).map_err(|why| Failure::Error(self.doubt(), why))
            }
            Err(error) if error.cause() == Cause::Overloaded => Err(Failure::Shed),
            Err(error) if error.outcome() == Outcome::NotApplied => {
                Err(Failure::Error(Loss::Failed, error.to_string()))
            }
            Err(error) => Err(Failure::Error(Loss::Unknown, error.to_string())),
        }
    }

    /// What an operation counts as when its fate is not known.
    fn doubt(&self) -> Loss {
        match self.kind {
            Kind::Write => Loss::Unknown,
            Kind::Read => Loss::Failed,
        }
    }
}

fn poll(reply: &mut BatchReply, waker: &Waker) -> Option<Result<Replies, ClientError>> {
    match Pin::new(reply).poll(&mut Context::from_waker(waker)) {
        Poll::Ready(result) => Some(result),
        Poll::Pending => None,
    }
}

//! The operations of one kind for one shard: gathered into batches, sent, and awaited in order.

use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use baton_engine::table::Reply;
use baton_engine::{Batch, BatchReply, Cause, Client, ClientError, Outcome, Replies, ShardId};

use super::Kind;
use crate::measure::{Cohort, Loss};

pub(super) struct Pipeline {
    shard: ShardId,
    kind: Kind,
    batch: Batch,
    cohorts: Vec<Cohort>,
    /// The workload's indexes since the last batch. Those of this pipeline are in `batch`.
    span: Range<u64>,
    in_flight: VecDeque<SentBatch>,
}

struct SentBatch {
    reply: BatchReply,
    cohorts: Vec<Cohort>,
    span: Range<u64>,
}

/// A batch that has ended.
pub(super) struct EndedBatch {
    pub shard: ShardId,
    pub kind: Kind,
    pub cohorts: Vec<Cohort>,
    pub span: Range<u64>,
    pub result: Result<(), Failure>,
}

pub(super) enum Failure {
    /// The backlog was full.
    Shed,
    Error(Loss, String),
}

impl Pipeline {
    pub fn new(shard: ShardId, kind: Kind) -> Self {
        Self {
            shard,
            kind,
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
        let mut sent = SentBatch {
            reply,
            cohorts: std::mem::take(&mut self.cohorts),
            span: self.span.clone(),
        };
        self.span.start = self.span.end;
        match sent.poll(Waker::noop()) {
            Poll::Ready(result) => Some(self.end(sent, result)),
            Poll::Pending => {
                self.in_flight.push_back(sent);
                None
            }
        }
    }

    /// The oldest batch, if it has ended. If not, `waker` hears when it does.
    pub fn poll(&mut self, waker: &Waker) -> Option<EndedBatch> {
        let Poll::Ready(result) = self.in_flight.front_mut()?.poll(waker) else {
            return None;
        };
        let sent = self.in_flight.pop_front()?;
        Some(self.end(sent, result))
    }

    /// Stops waiting for the oldest batch.
    pub fn abandon(&mut self) -> Option<EndedBatch> {
        let sent = self.in_flight.pop_front()?;
        let failure = Failure::Error(self.doubt(), "not answered when the run ended".into());
        Some(self.ended(sent, Err(failure)))
    }

    fn end(&self, sent: SentBatch, result: Result<Replies, ClientError>) -> EndedBatch {
        let result = match result {
            Ok(replies) => self.check(&replies),
            Err(error) if error.cause() == Cause::Overloaded => Err(Failure::Shed),
            Err(error) if error.outcome() == Outcome::NotApplied => {
                Err(Failure::Error(Loss::Failed, error.to_string()))
            }
            Err(error) => Err(Failure::Error(Loss::Unknown, error.to_string())),
        };
        self.ended(sent, result)
    }

    fn check(&self, replies: &Replies) -> Result<(), Failure> {
        let mut replies = replies.iter().map(Reply::decode);
        let wrong = replies.find(|reply| {
            !matches!(
                (self.kind, reply),
                (Kind::Write, Ok(Reply::Done)) | (Kind::Read, Ok(Reply::Value(_)))
            )
        });
        let failure = |reply| Failure::Error(self.doubt(), format!("unexpected reply: {reply:?}"));
        wrong.map(failure).map_or(Ok(()), Err)
    }

    /// What an operation counts as when its fate is not known.
    fn doubt(&self) -> Loss {
        match self.kind {
            Kind::Write => Loss::Unknown,
            Kind::Read => Loss::Failed,
        }
    }

    fn ended(&self, sent: SentBatch, result: Result<(), Failure>) -> EndedBatch {
        EndedBatch {
            shard: self.shard,
            kind: self.kind,
            cohorts: sent.cohorts,
            span: sent.span,
            result,
        }
    }
}

impl SentBatch {
    fn poll(&mut self, waker: &Waker) -> Poll<Result<Replies, ClientError>> {
        Pin::new(&mut self.reply).poll(&mut Context::from_waker(waker))
    }
}

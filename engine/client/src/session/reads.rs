//! Reads: asked again as often as it takes, since they change nothing.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use baton_core::Slot;
use baton_core::protocol::{MAX_REPLY_BYTES, ReadId, Request, Run, RunBuilder};

use super::answers::Answers;
use super::job::{Completion, Job, Window};
use crate::error::{Cause, ClientError};

struct Read<T> {
    /// Its run holds the queries that are still to be answered.
    job: Job<T>,
    /// For a local read, the slot that it must reach.
    at_least: Option<Slot>,
    /// Whether it is out on this connection.
    in_flight: bool,
    /// What came of the queries before those, if an answer stopped short.
    replies: RunBuilder,
    missing: Vec<(usize, ClientError)>,
}

pub(super) struct Reads<T> {
    window: Window,
    /// Ids rise in the order of submission, and so do deadlines.
    reads: BTreeMap<ReadId, Read<T>>,
    next: ReadId,
    /// The reads that are not in flight, in order.
    unsent: VecDeque<ReadId>,
    bytes_in_flight: usize,
}

impl<T> Reads<T> {
    pub fn new(window: Window) -> Self {
        Self {
            window,
            reads: BTreeMap::new(),
            next: ReadId(0),
            unsent: VecDeque::new(),
            bytes_in_flight: 0,
        }
    }

    pub fn push(&mut self, job: Job<T>, at_least: Option<Slot>) {
        let read = Read {
            job,
            at_least,
            in_flight: false,
            replies: RunBuilder::default(),
            missing: Vec::new(),
        };
        self.reads.insert(self.next, read);
        self.unsent.push_back(self.next);
        self.next.0 += 1;
    }

    pub fn poll(&mut self) -> Option<Request> {
        let id = *self.unsent.front()?;
        let runs = self.runs_in_flight();
        let read = self.reads.get_mut(&id).expect("an unsent read is known");
        if !(self.window).admits(&read.job.run, runs, self.bytes_in_flight) {
            return None;
        }
        self.unsent.pop_front();
        read.in_flight = true;
        self.bytes_in_flight += read.job.run.as_bytes().len();
        let queries = read.job.run.clone();
        Some(match read.at_least {
            None => Request::Read { id, queries },
            Some(at_least) => Request::ReadLocally {
                id,
                queries,
                at_least,
            },
        })
    }

    /// Without `replies`, the state machine has failed on the first query.
    pub fn answered(
        &mut self,
        id: ReadId,
        replies: Option<Run>,
        done: &mut VecDeque<Completion<T>>,
    ) {
        let Some(read) = self.reads.get_mut(&id).filter(|read| read.in_flight) else {
            return;
        };
        read.in_flight = false;
        self.bytes_in_flight -= read.job.run.as_bytes().len();
        if let Some(answers) = read.absorb(replies) {
            let read = self.reads.remove(&id).expect("it was just there");
            done.push_back((read.job.token, Ok(answers)));
        } else {
            let place = self.unsent.partition_point(|&other| other < id);
            self.unsent.insert(place, id);
        }
    }

    pub fn fail_overdue(
        &mut self,
        now: Duration,
        error: &ClientError,
        done: &mut VecDeque<Completion<T>>,
    ) {
        while self.deadline().is_some_and(|deadline| deadline <= now) {
            let (_, read) = self.reads.pop_first().expect("it has a deadline");
            if read.in_flight {
                self.bytes_in_flight -= read.job.run.as_bytes().len();
            } else {
                self.unsent.pop_front();
            }
            done.push_back((read.job.token, Err(error.clone())));
        }
    }

    pub fn rewind(&mut self) {
        if self.awaits_answer() {
            self.reads.values_mut().for_each(|it| it.in_flight = false);
            self.unsent = self.reads.keys().copied().collect();
            self.bytes_in_flight = 0;
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.reads.values().next().map(|read| read.job.deadline)
    }

    pub fn awaits_answer(&self) -> bool {
        self.runs_in_flight() > 0
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    fn runs_in_flight(&self) -> usize {
        self.reads.len() - self.unsent.len()
    }
}

impl<T> Read<T> {
    fn settled(&self) -> usize {
        self.replies.count() + self.missing.len()
    }

    /// Takes the replies to the first of the open queries. Gives the answers once none is open.
    fn absorb(&mut self, replies: Option<Run>) -> Option<Answers> {
        let (has_failed, replies) = (replies.is_none(), replies.unwrap_or_default());
        let (count, before) = (self.job.count, self.settled());
        let arrived = replies.iter().count();
        if before == 0 && arrived >= count {
            return Some(Answers::to_queries(count, replies, Vec::new()));
        }
        if arrived == 0 {
            let error = match has_failed {
                true => ClientError::not_applied(Cause::QueryFailed),
                false => ClientError::not_applied(Cause::TooLarge)
                    .with_detail(format_args!("the reply is over {MAX_REPLY_BYTES} bytes")),
            };
            self.missing.push((before, error));
        }
        for reply in replies.iter().take(count - before) {
            self.replies.push(reply);
        }
        if self.settled() < count {
            self.job.run = self.job.run.iter().skip(self.settled() - before).collect();
            return None;
        }
        let missing = std::mem::take(&mut self.missing);
        Some(Answers::to_queries(count, self.replies.finish(), missing))
    }
}

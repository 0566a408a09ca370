//! Writes: numbered, sent again until answered, and applied once and in order.

use std::collections::VecDeque;
use std::time::Duration;

use baton_core::protocol::{Request, Run, Sequence, SessionId};

use super::answers::Answers;
use super::job::{Completion, Job, Window};
use crate::error::{Cause, ClientError, Outcome};

/// The cluster's record of this client.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Closed,
    /// Asked for, on this connection.
    Opening,
    Open(SessionId),
    /// No new session opens until each write sent in this one has its verdict:
    /// those that must be sent again go before any newer one.
    Expired(SessionId),
}

/// A write that has a sequence number, and may have applied.
struct Sent<T> {
    /// `None` once it has completed. It takes room in the window until all before
    /// it have too, because replicas keep replies from the oldest write on.
    job: Option<Job<T>>,
    bytes: usize,
    /// Whether it went out on more than one connection.
    repeated: bool,
}

pub(super) struct Writes<T> {
    /// The window that it starts with, and the one in effect.
    base_window: Window,
    window: Window,
    state: State,
    /// Numbered from `oldest` on. The first one has not completed.
    sent: VecDeque<Sent<T>>,
    oldest: Sequence,
    sent_bytes: usize,
    /// How many of `sent` need not go out on this connection any more.
    cursor: usize,
    /// These cannot apply. They get a number when they are sent.
    unsent: VecDeque<Job<T>>,
}

impl<T> Writes<T> {
    pub fn new(window: Window) -> Self {
        Self {
            base_window: window,
            window,
            state: State::Closed,
            sent: VecDeque::new(),
            oldest: Sequence(0),
            sent_bytes: 0,
            cursor: 0,
            unsent: VecDeque::new(),
        }
    }

    pub fn push(&mut self, job: Job<T>) {
        self.unsent.push_back(job);
    }

    pub fn poll(&mut self) -> Option<Request> {
        match self.state {
            State::Open(session) => self.repeat(session).or_else(|| self.send_next(session)),
            State::Expired(session) if !self.sent.is_empty() => self.repeat(session),
            State::Closed | State::Expired(_) if self.has_unsent() => {
                self.state = State::Opening;
                Some(Request::Open)
            }
            State::Closed | State::Expired(_) | State::Opening => None,
        }
    }

    pub fn opened(&mut self, session: SessionId) {
        if self.state == State::Opening {
            self.state = State::Open(session);
            self.oldest = Sequence(0);
        }
    }

    pub fn written(
        &mut self,
        session: SessionId,
        sequence: Sequence,
        replies: Run,
        done: &mut VecDeque<Completion<T>>,
    ) {
        if let Some(index) = self.awaited(session, sequence) {
            self.window = self.base_window.after(self.sent[index].bytes, &replies);
            let answers = |count| Ok(Answers::to_commands(count, replies));
            self.complete(index, answers, done);
        }
    }

    pub fn expired(
        &mut self,
        session: SessionId,
        sequence: Sequence,
        done: &mut VecDeque<Completion<T>>,
    ) {
        if self.state == State::Open(session) {
            self.state = State::Expired(session);
        }
        let Some(index) = self.awaited(session, sequence) else {
            return;
        };
        if self.sent[index].repeated {
            let error = ClientError::new(Outcome::Unknown, Cause::SessionExpired);
            return self.complete(index, |_| Err(error), done);
        }
        // It did not apply. Nor did any later one, which could only have followed it.
        for sent in self.sent.drain(index..).rev() {
            self.sent_bytes -= sent.bytes;
            if let Some(job) = sent.job {
                self.unsent.push_front(job);
            }
        }
        self.cursor = self.cursor.min(index);
    }

    /// Later writes carry a higher `oldest`, so one that is given up here
    /// applies before them or never.
    pub fn fail_overdue(
        &mut self,
        now: Duration,
        error: &ClientError,
        done: &mut VecDeque<Completion<T>>,
    ) {
        while self.first_sent().is_some_and(|job| job.deadline <= now) {
            let error = error.clone().with_outcome(Outcome::Unknown);
            self.complete(0, |_| Err(error), done);
        }
        while let Some(job) = self.unsent.pop_front_if(|job| job.deadline <= now) {
            done.push_back((job.token, Err(error.clone())));
        }
    }

    pub fn rewind(&mut self) {
        self.cursor = 0;
        if self.state == State::Opening {
            self.state = State::Closed;
        }
    }

    pub fn close(&mut self) -> Option<Request> {
        let State::Open(session) = self.state else {
            return None;
        };
        self.state = State::Closed;
        Some(Request::Close { session })
    }

    /// The earliest deadline: they rise in the order of submission.
    pub fn deadline(&self) -> Option<Duration> {
        let first = self.first_sent().or(self.unsent.front());
        first.map(|job| job.deadline)
    }

    pub fn awaits_answer(&self) -> bool {
        self.cursor > 0 || self.state == State::Opening
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    fn first_sent(&self) -> Option<&Job<T>> {
        self.sent.front()?.job.as_ref()
    }

    /// The next write that an earlier connection left unanswered.
    fn repeat(&mut self, session: SessionId) -> Option<Request> {
        while let Some(sent) = self.sent.get_mut(self.cursor) {
            if let Some(job) = &sent.job {
                sent.repeated = true;
                let commands = job.run.clone();
                return Some(self.send_at_cursor(session, commands));
            }
            self.cursor += 1;
        }
        None
    }

    fn send_next(&mut self, session: SessionId) -> Option<Request> {
        let (window, runs, bytes) = (self.window, self.sent.len(), self.sent_bytes);
        let job = (self.unsent).pop_front_if(|job| window.admits(&job.run, runs, bytes))?;
        let commands = job.run.clone();
        let bytes = commands.as_bytes().len();
        self.sent_bytes += bytes;
        self.sent.push_back(Sent {
            job: Some(job),
            bytes,
            repeated: false,
        });
        Some(self.send_at_cursor(session, commands))
    }

    fn send_at_cursor(&mut self, session: SessionId, commands: Run) -> Request {
        let sequence = Sequence(self.oldest.0 + self.cursor as u64);
        self.cursor += 1;
        Request::Write {
            session,
            sequence,
            oldest: self.oldest,
            commands,
        }
    }

    /// Where that write is in `sent`, if it still waits for its answer.
    fn awaited(&self, session: SessionId, sequence: Sequence) -> Option<usize> {
        let ours = self.state == State::Open(session) || self.state == State::Expired(session);
        let index = usize::try_from(sequence.0.checked_sub(self.oldest.0)?).ok()?;
        (ours && self.sent.get(index)?.job.is_some()).then_some(index)
    }

    fn complete(
        &mut self,
        index: usize,
        result: impl FnOnce(usize) -> Result<Answers, ClientError>,
        done: &mut VecDeque<Completion<T>>,
    ) {
        let job = self.sent[index].job.take().expect("a write completes once");
        done.push_back((job.token, result(job.count)));
        while let Some(sent) = self.sent.pop_front_if(|sent| sent.job.is_none()) {
            self.sent_bytes -= sent.bytes;
            self.oldest = self.oldest.next();
            self.cursor = self.cursor.saturating_sub(1);
        }
    }
}

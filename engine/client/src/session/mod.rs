//! A client's dealings with one shard, without clock, socket, thread or randomness.
//!
//! Events go in through `handle_*`, and requests through [`Session::write`] and
//! [`Session::read`]. After any of them a driver drains [`Session::poll_link`],
//! [`Session::poll_request`] and [`Session::poll_completion`], in that order,
//! and sleeps until [`Session::poll_timeout`]. Time is a `Duration` since any
//! origin, and never goes back.
//!
//! There is at most one connection. Once the driver has reported its failure,
//! or the session has given a new [`Link`], nothing more from it may go in.

mod answers;
mod job;
mod patience;
mod reads;
mod route;
mod subscription;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::VecDeque;
use std::time::Duration;

use baton_core::protocol::{MAX_RUN_BYTES, MAX_RUN_ITEMS, Request, Response, Run};
use baton_core::{Level, Slot};

pub use self::answers::Answers;
use self::job::Job;
pub use self::job::{Completion, Options, Window};
pub(crate) use self::patience::shortest_timer;
use self::reads::Reads;
use self::route::Route;
pub(crate) use self::route::explain;
pub use self::route::{Failure, Link};
pub use self::subscription::{Delivery, Subscription};
use self::writes::Writes;
use crate::error::{Cause, ClientError};

/// Sees runs of writes and reads through to their replies, across connections.
///
/// Every run completes exactly once, by its deadline. Those beyond the window
/// wait here, so the driver must bound what it submits.
pub struct Session<T> {
    timeout: Duration,
    route: Route,
    writes: Writes<T>,
    reads: Reads<T>,
    done: VecDeque<Completion<T>>,
    /// Whether the node has yet to be asked to keep this client informed.
    owes_keep_alive: bool,
}

impl<T> Session<T> {
    /// A session that has no connection yet.
    pub fn new(options: &Options) -> Self {
        Self {
            timeout: options.timeout,
            route: Route::new(options),
            writes: Writes::new(options.window),
            reads: Reads::new(options.window),
            done: VecDeque::new(),
            owes_keep_alive: false,
        }
    }

    /// Takes `count` commands, to apply together after those taken before.
    pub fn write(&mut self, now: Duration, commands: Run, count: usize, token: T) {
        if let Some(job) = self.admit(now, commands, count, token) {
            self.writes.push(job);
        }
    }

    /// Takes `count` queries. They are not ordered with writes that have yet to complete.
    pub fn read(&mut self, now: Duration, queries: Run, count: usize, token: T) {
        if let Some(job) = self.admit(now, queries, count, token) {
            self.reads.push(job, None);
        }
    }

    /// The same for queries that any state with the slots below `at_least` may answer.
    pub fn read_locally(
        &mut self,
        now: Duration,
        queries: Run,
        count: usize,
        at_least: Slot,
        token: T,
    ) {
        if let Some(job) = self.admit(now, queries, count, token) {
            self.reads.push(job, Some(at_least));
        }
    }

    /// Notes the level that the node allows, at the end of the handshake.
    pub fn handle_welcome(&mut self, level: Level) {
        self.owes_keep_alive = self.route.is_adaptive() && level >= Level::SECOND;
    }

    /// Takes a frame from the node.
    pub fn handle_response(&mut self, now: Duration, response: Response) {
        let done = &mut self.done;
        match response {
            Response::Greeting { coordinator } => return self.route.greeted(now, coordinator),
            Response::Leave { reason, to } => {
                self.route.sent_away(now, reason, to);
                return self.rewind();
            }
            Response::Status(_)
            | Response::StatusJson(_)
            | Response::Coordinating
            | Response::Superseded { .. }
            | Response::Verdict(_)
            | Response::Events(_)
            | Response::Overtaken { .. } => {
                self.route
                    .give_up(now, "it sent the wrong kind of response".into());
                return self.rewind();
            }
            Response::Alive => return self.route.heard(now, self.awaits_answer()),
            Response::AliveFor { micros } => {
                self.route
                    .promised(now, Duration::from_micros(micros.into()));
                return self.route.heard(now, self.awaits_answer());
            }
            Response::Opened { session } => self.writes.opened(session),
            Response::Written {
                session,
                sequence,
                replies,
            } => self.writes.written(session, sequence, replies, done),
            Response::Expired { session, sequence } => self.writes.expired(session, sequence, done),
            Response::Answered { id, replies } => self.reads.answered(id, Some(replies), done),
            Response::Unanswerable { id } => self.reads.answered(id, None, done),
        }
        self.route.served(now);
        self.route.heard(now, self.awaits_answer());
    }

    /// Notes that part of a frame arrived, so that a long one is not taken for silence.
    pub fn handle_activity(&mut self, now: Duration) {
        self.route.heard(now, true);
    }

    /// Notes that the connection could not be made, or has ended.
    pub fn handle_failure(&mut self, now: Duration, failure: Failure) {
        self.route.failed(now, failure);
        self.rewind();
    }

    /// Leaves a silent node, and fails what is overdue. It may be called at any time.
    pub fn handle_timeout(&mut self, now: Duration) {
        if self.route.leave_if_silent(now) {
            self.rewind();
        }
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            let error = self.route.diagnosis();
            self.writes.fail_overdue(now, &error, &mut self.done);
            self.reads.fail_overdue(now, &error, &mut self.done);
        }
    }

    /// What to do with the connection.
    pub fn poll_link(&mut self, now: Duration) -> Option<Link> {
        if !self.is_idle() && !self.awaits_answer() && self.route.follow() {
            self.rewind();
        }
        self.route.poll(now, !self.is_idle())
    }

    /// The next request for the connection. A write counts as sent from here on,
    /// and a driver whose socket is full simply asks later.
    pub fn poll_request(&mut self, now: Duration) -> Option<Request> {
        if !self.route.is_ready() || self.route.is_moving() {
            return None;
        }
        if std::mem::take(&mut self.owes_keep_alive) {
            return Some(Request::KeepAlive);
        }
        let request = self.writes.poll().or_else(|| self.reads.poll())?;
        self.route.asked(now, request.run_bytes());
        Some(request)
    }

    /// The next run that has ended. Runs may end in any order.
    pub fn poll_completion(&mut self) -> Option<Completion<T>> {
        self.done.pop_front()
    }

    /// When to call [`Self::handle_timeout`] and poll again.
    pub fn poll_timeout(&self) -> Option<Duration> {
        let route = self.route.timeout(!self.is_idle());
        route.into_iter().chain(self.deadline()).min()
    }

    /// Whether every run has ended.
    pub fn is_idle(&self) -> bool {
        self.deadline().is_none()
    }

    /// Whether a node has greeted, and takes requests.
    pub fn is_ready(&self) -> bool {
        self.route.is_ready()
    }

    /// Whether writes wait for a connection, a session or room in the window.
    /// More of them would wait too, and are better gathered into one run.
    pub fn has_unsent_writes(&self) -> bool {
        self.writes.has_unsent()
    }

    /// Like [`Self::has_unsent_writes`], for reads.
    pub fn has_unsent_reads(&self) -> bool {
        self.reads.has_unsent()
    }

    /// If idle and connected, gives up the cluster's record of this client:
    /// send the request before hanging up. Otherwise the record expires.
    pub fn close(&mut self) -> Option<Request> {
        (self.is_idle() && self.is_ready()).then(|| self.writes.close())?
    }

    fn admit(&mut self, now: Duration, run: Run, count: usize, token: T) -> Option<Job<T>> {
        let result = if count == 0 {
            Ok(Answers::default())
        } else if let Err(error) = check_run(count, run.as_bytes().len()) {
            Err(error)
        } else {
            return Some(Job {
                token,
                run,
                count,
                deadline: now.saturating_add(self.timeout),
            });
        };
        self.done.push_back((token, result));
        None
    }

    fn deadline(&self) -> Option<Duration> {
        let deadlines = [self.writes.deadline(), self.reads.deadline()];
        deadlines.into_iter().flatten().min()
    }

    fn awaits_answer(&self) -> bool {
        self.writes.awaits_answer() || self.reads.awaits_answer()
    }

    /// The connection is gone, and the next one knows nothing.
    fn rewind(&mut self) {
        self.writes.rewind();
        self.reads.rewind();
    }
}

/// Refuses a run that no node would take.
pub(super) fn check_run(count: usize, bytes: usize) -> Result<(), ClientError> {
    if count <= MAX_RUN_ITEMS && bytes <= MAX_RUN_BYTES {
        return Ok(());
    }
    let limits = format!("the limits are {MAX_RUN_ITEMS} and {MAX_RUN_BYTES}");
    let detail = format!("{count} items in {bytes} bytes; {limits}");
    Err(ClientError::not_applied(Cause::TooLarge).with_detail(detail))
}

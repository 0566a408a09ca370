//! Which node to talk to, and when to give up on it.

use std::fmt;
use std::time::Duration;

use baton_core::protocol::LeaveReason;
use baton_tuning::NodeId;

use super::job::Options;
use super::patience::{Patience, Wait};
use crate::error::{Cause, ClientError};

/// The pause after every node has failed doubles from the first to the second.
const MIN_BACKOFF: Duration = Duration::from_millis(5);
const MAX_BACKOFF: Duration = Duration::from_millis(100);

/// After this long, it goes back to a coordinator that it has left early, and that is still named.
const RETURN_AFTER: Duration = Duration::from_millis(1500);

/// What the driver must do with its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// Connect to this node. There is no connection at this point.
    Connect(NodeId),
    /// Drop the connection, or the attempt to make one.
    HangUp,
}

/// Why a connection ended, in words for the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// It could not be made, or it broke.
    Unreachable(String),
    /// The handshake was refused.
    Refused(String),
}

/// What went wrong with a node, the last time.
#[derive(Debug)]
enum Fault {
    Failed(Failure),
    Left(LeaveReason),
}

struct Candidate {
    id: NodeId,
    /// Whether it has failed since the last pause or success.
    tried: bool,
    /// When it was left before the whole patience had run out, if no node has served since.
    left_early: Option<Duration>,
    fault: Option<Fault>,
}

#[derive(Clone, Copy)]
enum State {
    /// No connection, and none will be made before `until`.
    Paused { until: Duration },
    /// Waiting for the greeting.
    Connecting(Wait),
    /// It waits while the node owes an answer, and still after a request has timed out: short
    /// timeouts would otherwise hide a silent node for ever.
    Ready(Option<Wait>),
}

pub(super) struct Route {
    candidates: Vec<Candidate>,
    current: usize,
    state: State,
    /// Whether a greeting's hint led to the current node. No second hint is
    /// followed, because two nodes may each name the other.
    hinted: bool,
    /// The coordinator that a later greeting has named. The move waits for what is in flight.
    moving_to: Option<usize>,
    /// The node that it has left for the coordinator, and goes back to if that does not greet.
    moved_from: Option<NodeId>,
    /// A node that it has left early, and when, if the current one takes that for the coordinator.
    returning_to: Option<(NodeId, Duration)>,
    must_hang_up: bool,
    backoff: Duration,
    follow_coordinator: bool,
    patience: Patience,
}

impl Route {
    const AT_ONCE: State = State::Paused {
        until: Duration::ZERO,
    };

    pub fn new(options: &Options) -> Self {
        assert!(!options.nodes.is_empty(), "a session needs a node");
        let candidates = options.nodes.iter().map(|&id| Candidate {
            id,
            tried: false,
            left_early: None,
            fault: None,
        });
        Self {
            candidates: candidates.collect(),
            current: 0,
            state: Self::AT_ONCE,
            hinted: false,
            moving_to: None,
            moved_from: None,
            returning_to: None,
            must_hang_up: false,
            backoff: MIN_BACKOFF,
            follow_coordinator: options.follow_coordinator,
            patience: Patience::new(options),
        }
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready(_))
    }

    pub fn is_adaptive(&self) -> bool {
        self.patience.is_adaptive()
    }

    pub fn is_moving(&self) -> bool {
        self.moving_to.is_some()
    }

    /// Goes to the coordinator, if one has been named. Returns whether it does.
    pub fn follow(&mut self) -> bool {
        let Some(index) = self.moving_to.take() else {
            return false;
        };
        self.moved_from = Some(self.candidates[self.current].id);
        self.take_hint(index);
        true
    }

    fn take_hint(&mut self, index: usize) {
        (self.current, self.state) = (index, Self::AT_ONCE);
        (self.hinted, self.must_hang_up) = (true, true);
    }

    pub fn poll(&mut self, now: Duration, has_work: bool) -> Option<Link> {
        if std::mem::take(&mut self.must_hang_up) {
            return Some(Link::HangUp);
        }
        let due = matches!(self.state, State::Paused { until } if until <= now);
        (has_work && due).then(|| {
            self.state = State::Connecting(match self.moved_from {
                Some(_) => self.patience.for_move(now),
                None => self.patience.for_greeting(now),
            });
            Link::Connect(self.candidates[self.current].id)
        })
    }

    pub fn timeout(&self, has_work: bool) -> Option<Duration> {
        match self.state {
            State::Paused { until } => has_work.then_some(until),
            State::Connecting(wait) => Some(wait.next()),
            State::Ready(wait) => wait.map(|it| it.next()),
        }
    }

    pub fn greeted(&mut self, now: Duration, coordinator: Option<NodeId>) {
        let coordinator = coordinator.filter(|_| self.follow_coordinator);
        let hint = (self.untried(coordinator)).filter(|&index| index != self.current);
        let named = self
            .candidates
            .iter()
            .find(|it| Some(it.id) == coordinator && hint.is_none());
        self.returning_to = named.and_then(|it| Some((it.id, it.left_early?)));
        match self.state {
            State::Connecting(wait) => {
                self.moved_from = None;
                self.patience.on_greeting(wait, now);
            }
            State::Ready(_) => return self.moving_to = hint,
            State::Paused { .. } => return,
        }
        let fault = &mut self.candidates[self.current].fault;
        fault.take_if(|fault| matches!(fault, Fault::Failed(_)));
        match hint.filter(|_| !self.hinted) {
            Some(index) => self.take_hint(index),
            None => self.state = State::Ready(None),
        }
    }

    /// A request of `bytes` has gone out.
    pub fn asked(&mut self, now: Duration, bytes: usize) {
        if let State::Ready(wait) = &mut self.state
            && (self.patience.on_request(bytes) || wait.is_none())
        {
            *wait = Some(self.patience.for_word(now));
        }
    }

    pub fn heard(&mut self, now: Duration, owes_more: bool) {
        if let State::Ready(wait) = &mut self.state {
            self.patience.on_word(*wait, owes_more, now);
            *wait = owes_more.then(|| self.patience.for_word(now));
        }
    }

    /// The node will speak again within `time`, if it owes an answer by then.
    pub fn promised(&mut self, now: Duration, time: Duration) {
        self.patience.on_promise(time, now);
    }

    /// A request got its answer. A greeting does not count: a node may greet
    /// and then send the client away, again and again.
    pub fn served(&mut self, now: Duration) {
        self.backoff = MIN_BACKOFF;
        self.patience.on_served();
        for candidate in &mut self.candidates {
            candidate.tried = false;
            (candidate.fault, candidate.left_early) = (None, None);
        }
        if let Some((node, _)) = self.returning_to.take_if(|it| now >= it.1 + RETURN_AFTER) {
            self.moving_to = self.untried(Some(node));
        }
    }

    pub fn failed(&mut self, now: Duration, failure: Failure) {
        self.move_on(now, Fault::Failed(failure), None);
    }

    pub fn sent_away(&mut self, now: Duration, reason: LeaveReason, to: Option<NodeId>) {
        self.must_hang_up = true;
        self.move_on(now, Fault::Left(reason), to);
    }

    pub fn give_up(&mut self, now: Duration, complaint: String) {
        self.must_hang_up = true;
        self.failed(now, Failure::Unreachable(complaint));
    }

    pub fn leave_if_silent(&mut self, now: Duration) -> bool {
        let (State::Connecting(wait) | State::Ready(Some(wait))) = &mut self.state else {
            return false;
        };
        let (has_ended, wait) = (wait.has_ended(now), *wait);
        if has_ended {
            if wait.is_early() {
                self.patience.on_left_early();
                self.candidates[self.current].left_early = Some(now);
            }
            self.give_up(now, format!("silent for {:?}", wait.length));
        }
        has_ended
    }

    /// The best account of why nothing is being served.
    pub fn diagnosis(&self) -> ClientError {
        let causes = || (self.candidates.iter()).map(|it| it.fault.as_ref().map(Fault::cause));
        let cause = if causes().any(|cause| cause == Some(Cause::NoQuorum)) {
            Cause::NoQuorum
        } else if causes().all(|cause| cause == Some(Cause::Unreachable)) {
            Cause::Unreachable
        } else if causes().all(|cause| matches!(cause, Some(Cause::Unreachable | Cause::Refused))) {
            Cause::Refused
        } else {
            Cause::TimedOut
        };
        let notes = self.candidates.iter().enumerate();
        let notes = notes.filter_map(|(index, Candidate { id, fault, .. })| match fault {
            Some(fault) => Some(format!("node {id}: {fault}")),
            None => (index == self.current).then(|| format!("node {id}: no answer yet")),
        });
        ClientError::not_applied(cause).with_detail(notes.collect::<Vec<_>>().join("; "))
    }

    fn untried(&self, node: Option<NodeId>) -> Option<usize> {
        let mut candidates = self.candidates.iter();
        candidates.position(|candidate| Some(candidate.id) == node && !candidate.tried)
    }

    fn move_on(&mut self, now: Duration, fault: Fault, to: Option<NodeId>) {
        if matches!(self.state, State::Paused { .. }) {
            return;
        }
        self.candidates[self.current].tried = true;
        self.candidates[self.current].fault = Some(fault);
        let to = self.moved_from.take().or(to);
        (self.hinted, self.moving_to) = (false, None);
        self.state = Self::AT_ONCE;
        if self.candidates.iter().all(|candidate| candidate.tried) {
            self.candidates.iter_mut().for_each(|it| it.tried = false);
            let until = now.saturating_add(self.backoff);
            self.state = State::Paused { until };
            self.backoff = MAX_BACKOFF.min(self.backoff * 2);
        }
        let count = self.candidates.len();
        let mut rotation = (1..=count).map(|step| (self.current + step) % count);
        let next = rotation.find(|&index| !self.candidates[index].tried);
        self.current = self.untried(to).or(next).expect("some node is untried");
    }
}

impl Fault {
    fn cause(&self) -> Cause {
        match self {
            Self::Failed(Failure::Unreachable(_)) => Cause::Unreachable,
            Self::Failed(Failure::Refused(_)) | Self::Left(LeaveReason::BadRequest) => {
                Cause::Refused
            }
            Self::Left(LeaveReason::NoQuorum) => Cause::NoQuorum,
            Self::Left(LeaveReason::Lagging | LeaveReason::Unfit) => Cause::TimedOut,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Failed(Failure::Unreachable(text) | Failure::Refused(text)) => text,
            Self::Left(reason) => explain(*reason),
        })
    }
}

/// Why a node sent its client away, in words for the user.
pub(crate) fn explain(reason: LeaveReason) -> &'static str {
    match reason {
        LeaveReason::Lagging => "it is far behind",
        LeaveReason::NoQuorum => "it cannot reach a quorum",
        LeaveReason::Unfit => {
            "it is shutting down, healing or fenced, or its disk or its state machine has failed or stalled"
        }
        LeaveReason::BadRequest => "it rejected a request; check that the versions match",
    }
}

//! Which node to talk to, and when to give up on it.

use std::fmt;
use std::time::Duration;

use baton_core::protocol::LeaveReason;
use baton_tuning::NodeId;

use super::job::Options;
use crate::error::{Cause, ClientError};

/// The pause after every node has failed doubles from the first to the second.
const MIN_BACKOFF: Duration = Duration::from_millis(5);
const MAX_BACKOFF: Duration = Duration::from_millis(100);

/// How long the coordinator gets to greet a client that has left a working node for it.
const MOVE_PATIENCE: Duration = Duration::from_millis(250);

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
    fault: Option<Fault>,
}

#[derive(Clone, Copy)]
enum State {
    /// No connection, and none will be made before `until`.
    Paused { until: Duration },
    /// Waiting for the greeting.
    Connecting { since: Duration },
    /// `silent_since` is set while the node owes an answer. A request that times
    /// out leaves it set, or short timeouts would hide a silent node for ever.
    Ready { silent_since: Option<Duration> },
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
    must_hang_up: bool,
    backoff: Duration,
    follow_coordinator: bool,
    patience: Duration,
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
            fault: None,
        });
        Self {
            candidates: candidates.collect(),
            current: 0,
            state: Self::AT_ONCE,
            hinted: false,
            moving_to: None,
            moved_from: None,
            must_hang_up: false,
            backoff: MIN_BACKOFF,
            follow_coordinator: options.follow_coordinator,
            patience: options.patience,
        }
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready { .. })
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
            self.state = State::Connecting { since: now };
            Link::Connect(self.candidates[self.current].id)
        })
    }

    pub fn timeout(&self, has_work: bool) -> Option<Duration> {
        match self.state {
            State::Paused { until } => has_work.then_some(until),
            _ => self.out_of_patience(),
        }
    }

    pub fn greeted(&mut self, coordinator: Option<NodeId>) {
        let coordinator = coordinator.filter(|_| self.follow_coordinator);
        let hint = (self.untried(coordinator)).filter(|&index| index != self.current);
        match self.state {
            State::Connecting { .. } => self.moved_from = None,
            State::Ready { .. } => return self.moving_to = hint,
            State::Paused { .. } => return,
        }
        let fault = &mut self.candidates[self.current].fault;
        fault.take_if(|fault| matches!(fault, Fault::Failed(_)));
        match hint.filter(|_| !self.hinted) {
            Some(index) => self.take_hint(index),
            None => self.state = State::Ready { silent_since: None },
        }
    }

    pub fn asked(&mut self, now: Duration) {
        if let State::Ready { silent_since } = &mut self.state {
            silent_since.get_or_insert(now);
        }
    }

    pub fn heard(&mut self, now: Duration, owes_more: bool) {
        if let State::Ready { silent_since } = &mut self.state {
            *silent_since = owes_more.then_some(now);
        }
    }

    /// A request got its answer. A greeting does not count: a node may greet
    /// and then send the client away, again and again.
    pub fn served(&mut self) {
        self.backoff = MIN_BACKOFF;
        for candidate in &mut self.candidates {
            candidate.tried = false;
            candidate.fault = None;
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
        let silent = self.out_of_patience().is_some_and(|limit| limit <= now);
        if silent {
            self.give_up(now, format!("silent for {:?}", self.patience));
        }
        silent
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

    fn out_of_patience(&self) -> Option<Duration> {
        let since = match self.state {
            State::Paused { .. } => None,
            State::Connecting { since } if self.moved_from.is_some() => {
                return Some(since.saturating_add(self.patience.min(MOVE_PATIENCE)));
            }
            State::Connecting { since } => Some(since),
            State::Ready { silent_since } => silent_since,
        };
        since.map(|since| since.saturating_add(self.patience))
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

//! Following one shard's change stream from node to node. It is driven as a session is.

use std::time::Duration;

use baton_core::EventNumber;
use baton_core::protocol::{Events, Request, Response};
use baton_tuning::Suspicion;

use super::job::Options;
use super::route::{Failure, Link, Route};
use crate::error::{Cause, ClientError};

/// What a subscription has for its watchers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// They follow the last ones without a gap.
    Events(Vec<Events>),
    /// No node has served it for a timeout. It goes on trying.
    Outage(ClientError),
    /// The next event is no longer kept, and nothing follows.
    Overtaken(ClientError),
}

/// It asks each node for the event after the last that it has delivered, so no node that lags or
/// has been cut off can take it back in time.
pub struct Subscription {
    route: Route,
    next: EventNumber,
    /// Whether the current connection has the request.
    has_asked: bool,
    timeout: Duration,
    /// When it was last served, or last told of an outage.
    served: Duration,
}

impl Subscription {
    /// It begins with the event `next`.
    pub fn new(options: &Options, next: EventNumber, now: Duration) -> Self {
        let mut options = options.clone();
        // Every replica has the events, and the coordinator is the busiest.
        options.follow_coordinator = false;
        options.suspicion = Suspicion::Fixed;
        Self {
            route: Route::new(&options),
            next,
            has_asked: false,
            timeout: options.timeout,
            served: now,
        }
    }

    /// Takes a frame from the node.
    pub fn handle_response(&mut self, now: Duration, response: Response) -> Option<Delivery> {
        let delivery = match response {
            Response::Greeting { coordinator } => {
                self.route.greeted(now, coordinator);
                return None;
            }
            Response::Leave { reason, to } => {
                self.route.sent_away(now, reason, to);
                return None;
            }
            Response::Alive => None,
            Response::Events(runs) if let Some(end) = self.end_of(&runs) => {
                self.next = end;
                Some(Delivery::Events(runs))
            }
            Response::Overtaken { oldest } if oldest > self.next => {
                let detail = format_args!(
                    "it is event {}, and the oldest is {}",
                    self.next.0, oldest.0
                );
                let error = ClientError::not_applied(Cause::Overtaken).with_detail(detail);
                Some(Delivery::Overtaken(error))
            }
            _ => {
                self.route
                    .give_up(now, "it sent a response out of turn".into());
                return None;
            }
        };
        self.served = now;
        self.route.served(now);
        self.route.heard(now, true);
        delivery
    }

    /// The event behind `runs`, if they follow the last without a gap.
    fn end_of(&self, runs: &[Events]) -> Option<EventNumber> {
        (runs.iter()).try_fold(self.next, |next, it| (it.first == next).then(|| it.end()))
    }

    /// Notes that part of a frame arrived.
    pub fn handle_activity(&mut self, now: Duration) {
        self.route.heard(now, true);
    }

    /// Notes that the connection could not be made, or has ended.
    pub fn handle_failure(&mut self, now: Duration, failure: Failure) {
        self.route.failed(now, failure);
    }

    /// The driver has not been reading, so the time until `now` is held against no node.
    pub fn handle_resumed(&mut self, now: Duration) {
        self.served = now;
        self.route.heard(now, true);
    }

    /// Leaves a silent node. It may be called at any time.
    pub fn handle_timeout(&mut self, now: Duration) -> Option<Delivery> {
        self.route.leave_if_silent(now);
        (self.served.saturating_add(self.timeout) <= now).then(|| {
            self.served = now;
            Delivery::Outage(self.route.diagnosis())
        })
    }

    /// What to do with the connection.
    pub fn poll_link(&mut self, now: Duration) -> Option<Link> {
        (self.route.poll(now, true)).inspect(|_| self.has_asked = false)
    }

    /// The request for a new connection.
    pub fn poll_request(&mut self, now: Duration) -> Option<Request> {
        (self.route.is_ready() && !std::mem::replace(&mut self.has_asked, true)).then(|| {
            self.route.asked(now, 0);
            Request::Watch(self.next)
        })
    }

    /// When to call [`Self::handle_timeout`] and poll again.
    pub fn poll_timeout(&self) -> Duration {
        let outage = self.served.saturating_add(self.timeout);
        self.route.timeout(true).map_or(outage, |it| it.min(outage))
    }
}

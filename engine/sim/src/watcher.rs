//! Drives a [`Subscription`] to a change stream.

use std::time::Duration;

use baton_client::internal::{Delivery, Failure, Link, Options, Subscription};
use baton_core::protocol::{Access, ClientId, Response};
use baton_core::{EventNumber, Input};
use baton_tuning::{NodeId, ShardId};

use super::checks::stream;
use super::coverage::Seen;
use super::event::Event;
use super::world::{WATCHERS, World};

pub struct Watcher {
    index: usize,
    pub shard: ShardId,
    options: Options,
    subscription: Subscription,
    /// The event that it must be given next.
    pub next: EventNumber,
    link: Option<(NodeId, ClientId)>,
    dials: u64,
    wake: Option<Duration>,
}

/// Which watcher a connection belongs to.
pub fn owner(connection: ClientId) -> usize {
    ((connection.0 - WATCHERS) >> 32) as usize
}

impl Watcher {
    pub fn new(index: usize, shard: ShardId, options: Options, next: u64, now: Duration) -> Self {
        let next = EventNumber(next);
        Self {
            index,
            shard,
            subscription: Subscription::new(&options, next, now),
            options,
            next,
            link: None,
            dials: 0,
            wake: None,
        }
    }

    pub fn node(&self) -> Option<NodeId> {
        self.link.map(|(node, _)| node)
    }

    pub fn on_response(&mut self, world: &mut World, from: ClientId, response: Option<Response>) {
        if self.link.is_none_or(|(_, current)| current != from) {
            return;
        }
        trace!(world, "watcher {} takes {response:?}", self.index);
        let Some(response) = response else {
            return self.break_link(world);
        };
        // The subscription would leave a node that errs, and so hide the fault.
        let steps = world.checks[self.shard].agreement.steps();
        let kept_bytes = world.shape.settings.limits.event_bytes;
        match &response {
            Response::Events(runs) => {
                let starts = [self.next]
                    .into_iter()
                    .chain(runs.iter().map(|it| it.end()));
                (starts.zip(runs))
                    .for_each(|(next, events)| stream::check_events(next, events, steps));
            }
            Response::Overtaken { oldest } => {
                stream::check_overtaken(self.next, *oldest, steps, kept_bytes)
            }
            _ => {}
        }
        match self.subscription.handle_response(world.now, response) {
            Some(Delivery::Events(runs)) => {
                let end = runs.last().expect("stream: a response has no events").end();
                (world.coverage).add(Seen::EventsDelivered, end.0 - self.next.0);
                self.next = end;
            }
            Some(Delivery::Overtaken(_)) => self.start_again(world),
            Some(Delivery::Outage(_)) | None => {}
        }
        self.poll(world);
    }

    /// Goes on from the latest state that a client has seen, as one would after a read.
    fn start_again(&mut self, world: &mut World) {
        world.coverage.count(Seen::WatchersOvertaken);
        self.hang_up(world);
        let seen = world.checks[self.shard].steps_seen();
        self.next = EventNumber(seen.max(self.next.0 + 1));
        self.subscription = Subscription::new(&self.options, self.next, world.now);
    }

    pub fn break_link(&mut self, world: &mut World) {
        if self.link.is_some() {
            self.hang_up(world);
            let failure = Failure::Unreachable(String::new());
            self.subscription.handle_failure(world.now, failure);
            self.poll(world);
        }
    }

    pub fn on_wake(&mut self, world: &mut World) {
        if self.wake.take_if(|at| *at <= world.now).is_some() {
            self.subscription.handle_timeout(world.now);
            self.poll(world);
        }
    }

    pub fn poll(&mut self, world: &mut World) {
        while let Some(link) = self.subscription.poll_link(world.now) {
            self.hang_up(world);
            if let Link::Connect(node) = link {
                self.dials += 1;
                let connection = ClientId(WATCHERS + ((self.index as u64) << 32 | self.dials));
                self.link = Some((node, connection));
                let input = Input::ClientConnected(connection, Access::Client);
                world.send_from_client(node, self.shard, input);
            }
        }
        if let Some(request) = self.subscription.poll_request(world.now) {
            let (node, connection) = self.link.expect("a request needs a connection");
            let has = world.checks[self.shard].agreement.steps().len() as u64;
            (world.coverage).add(Seen::WatchesOfTheFuture, (self.next.0 > has).into());
            world.send_from_client(node, self.shard, Input::Request(connection, request));
        }
        let at = self.subscription.poll_timeout();
        if self.wake.is_none_or(|wake| at < wake) {
            self.wake = Some(at);
            world.schedule(at.saturating_sub(world.now), Event::WakeWatcher(self.index));
        }
    }

    fn hang_up(&mut self, world: &mut World) {
        if let Some((node, connection)) = self.link.take() {
            world.send_from_client(node, self.shard, Input::ClientGone(connection));
        }
    }
}

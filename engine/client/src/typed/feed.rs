//! One connection's worth of a change stream, buffered for any number of watches.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

use baton_core::EventNumber;
use baton_core::protocol::Events;
use baton_transport::{Error, Service};
use baton_tuning::ShardId;
use event_listener::{Event, EventListener};
use mio::Token;

use super::watch_thread::{self, Next, Place, Reader};
use crate::builder::Setup;
use crate::connection::Connection;
use crate::error::{Cause, ClientError};
use crate::network::Network;
use crate::session::{Delivery, Link, Subscription};
use crate::sync::lock;

/// It stops reading when it is this far ahead of its fastest watch, and keeps as much again.
const AHEAD_BYTES: u64 = 1 << 20;

/// What a run counts for beyond its events.
const RUN_BYTES: u64 = 128;

/// The most runs that a watch takes at a time.
const MOST_TAKEN: usize = 64;

/// A client's feeds, oldest first.
pub(super) struct Feeds {
    pub setup: Setup,
    running: Mutex<Vec<Weak<Feed>>>,
}

impl Feeds {
    pub fn new(setup: Setup) -> Self {
        let running = Mutex::default();
        Self { setup, running }
    }

    /// The oldest feed that has the event `next`, or is about to.
    pub fn find(&self, shard: ShardId, next: EventNumber) -> Option<Arc<Feed>> {
        find(&lock(&self.running), shard, next)
    }

    pub fn find_or_start(
        &self,
        shard: ShardId,
        next: EventNumber,
    ) -> Result<Arc<Feed>, ClientError> {
        let mut running = lock(&self.running);
        if let Some(feed) = find(&running, shard, next) {
            return Ok(feed);
        }
        let feed = Feed::start(&self.setup, shard, next).map_err(ClientError::no_thread)?;
        running.retain(|it| it.strong_count() > 0);
        running.push(Arc::downgrade(&feed));
        Ok(feed)
    }
}

fn find(feeds: &[Weak<Feed>], shard: ShardId, next: EventNumber) -> Option<Arc<Feed>> {
    let mut feeds = feeds.iter().filter_map(Weak::upgrade);
    feeds.find(|it| it.shard == shard && lock(&it.shared.buffer).covers(next))
}

/// The watches' handle. Its connection ends when the last is dropped.
pub(super) struct Feed {
    shard: ShardId,
    shared: Arc<Shared>,
    reader: Waker,
}

struct Shared {
    buffer: Mutex<Buffer>,
    changed: Event,
}

struct Buffer {
    /// Each with the bytes that the feed has had up to its end.
    runs: VecDeque<(Events, u64)>,
    end: EventNumber,
    received: u64,
    /// How much of that the fastest watch has taken.
    taken: u64,
    /// The latest outage since the last event, and how many there have been.
    outage: (Option<ClientError>, u64),
    ending: Option<ClientError>,
}

/// What a watch gets when it asks.
pub(super) enum Taken {
    Runs(VecDeque<Events>),
    Nothing,
    /// The feed has gone on without it.
    Behind,
    Failed(ClientError),
}

impl Buffer {
    fn start(&self) -> EventNumber {
        self.runs.front().map_or(self.end, |it| it.0.first)
    }

    fn covers(&self, next: EventNumber) -> bool {
        self.ending.is_none() && (self.start()..=self.end).contains(&next)
    }

    fn is_full(&self) -> bool {
        self.received - self.taken >= AHEAD_BYTES
    }

    fn add(&mut self, delivery: Delivery) {
        match delivery {
            Delivery::Events(runs) => {
                (self.end, self.outage.0) = (runs.last().map_or(self.end, Events::end), None);
                for events in runs {
                    self.received += RUN_BYTES + events.run.as_bytes().len() as u64;
                    self.runs.push_back((events, self.received));
                }
                while (self.runs.pop_front_if(|it| it.1 + AHEAD_BYTES < self.taken)).is_some() {}
            }
            Delivery::Outage(error) => self.outage = (Some(error), self.outage.1 + 1),
            Delivery::Overtaken(error) => self.ending = Some(error),
        }
    }
}

impl Feed {
    fn start(setup: &Setup, shard: ShardId, next: EventNumber) -> io::Result<Arc<Self>> {
        let buffer = Mutex::new(Buffer {
            runs: VecDeque::new(),
            end: next,
            received: 0,
            taken: 0,
            outage: (None, 0),
            ending: None,
        });
        let changed = Event::new();
        let shared = Arc::new(Shared { buffer, changed });
        let reader = watch_thread::add(
            |Place {
                 registry,
                 token,
                 waker,
             }| {
                Box::new(FeedReader {
                    shard,
                    shared: shared.clone(),
                    network: Network::on(registry, waker, &setup.cluster, setup.caller.clone()),
                    token,
                    subscription: Subscription::new(&setup.options, next, Duration::ZERO),
                    connection: None,
                    origin: Instant::now(),
                    was_full: false,
                })
            },
        )?;
        Ok(Arc::new(Self {
            shard,
            shared,
            reader,
        }))
    }

    /// The runs from the one with `next` on. `outages` counts those that the watch has been told of.
    pub fn take(self: &Arc<Self>, next: EventNumber, outages: &mut Option<u64>) -> Taken {
        let buffer = &mut *lock(&self.shared.buffer);
        let told = outages.replace(buffer.outage.1);
        if next < buffer.start() {
            return Taken::Behind;
        } else if next == buffer.end {
            // A watch may have begun here, behind runs that no other has taken.
            self.note_taken(buffer, buffer.received);
            let outage =
                (buffer.outage.0.as_ref()).filter(|_| told.is_some_and(|it| it < buffer.outage.1));
            return (buffer.ending.as_ref().or(outage).cloned())
                .map_or(Taken::Nothing, Taken::Failed);
        }
        let first = buffer.runs.partition_point(|it| it.0.first <= next) - 1;
        let end = buffer.runs.len().min(first + MOST_TAKEN);
        let reached = buffer.runs[end - 1].1;
        // Nothing is kept for a feed's only watch, so many clients need little memory.
        let runs = match Arc::strong_count(self) {
            1 => (buffer.runs.drain(..end).skip(first).map(|it| it.0)).collect(),
            _ => (buffer.runs.range(first..end).map(|it| it.0.clone())).collect(),
        };
        self.note_taken(buffer, reached);
        Taken::Runs(runs)
    }

    fn note_taken(&self, buffer: &mut Buffer, reached: u64) {
        let was_full = buffer.is_full();
        buffer.taken = buffer.taken.max(reached);
        if was_full && !buffer.is_full() {
            self.reader.wake_by_ref();
        }
    }

    pub fn listen(&self) -> EventListener {
        self.shared.changed.listen()
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.shared.end(ClientError::not_applied(Cause::Closed));
        self.reader.wake_by_ref();
    }
}

impl Shared {
    fn end(&self, error: ClientError) {
        lock(&self.buffer).ending.get_or_insert(error);
        self.changed.notify(usize::MAX);
    }
}

/// A subscription, joined to a socket.
struct FeedReader {
    shard: ShardId,
    shared: Arc<Shared>,
    network: Network,
    token: Token,
    subscription: Subscription,
    connection: Option<Connection>,
    origin: Instant,
    was_full: bool,
}

impl Reader for FeedReader {
    fn handle_event(&mut self, event: &mio::event::Event) {
        (self.connection.iter_mut()).for_each(|it| it.handle_event(event));
    }

    fn turn(&mut self) -> Next {
        let buffer = lock(&self.shared.buffer);
        let (has_ended, is_full) = (buffer.ending.is_some(), buffer.is_full());
        drop(buffer);
        let (now, mut deliveries) = (self.origin.elapsed(), Vec::new());
        if std::mem::replace(&mut self.was_full, is_full) {
            self.subscription.handle_resumed(now);
        }
        if has_ended {
            return Next::Never;
        } else if is_full {
            return Next::WhenWoken;
        }
        let next = self.exchange(now, &mut deliveries);
        if !deliveries.is_empty() {
            let mut buffer = lock(&self.shared.buffer);
            deliveries.into_iter().for_each(|it| buffer.add(it));
            drop(buffer);
            self.shared.changed.notify(usize::MAX);
        }
        self.origin
            .checked_add(next)
            .map_or(Next::WhenWoken, Next::At)
    }
}

impl Drop for FeedReader {
    fn drop(&mut self) {
        self.shared.end(ClientError::not_applied(Cause::Closed));
    }
}

impl FeedReader {
    /// Returns when it must be called again.
    fn exchange(&mut self, now: Duration, deliveries: &mut Vec<Delivery>) -> Duration {
        let mut result = self.read(now, deliveries);
        deliveries.extend(self.subscription.handle_timeout(now));
        while let Err(error) = result.and_then(|()| self.write(now)) {
            self.connection = None;
            self.subscription.handle_failure(now, error.into());
            result = Ok(());
        }
        match self
            .connection
            .as_ref()
            .is_some_and(Connection::is_readable)
        {
            true => now,
            false => self.subscription.poll_timeout(),
        }
    }

    fn read(&mut self, now: Duration, deliveries: &mut Vec<Delivery>) -> Result<(), Error> {
        if let Some(connection) = &mut self.connection
            && connection.receive(&mut self.network)?
        {
            self.subscription.handle_activity(now);
        }
        while let Some(connection) = &mut self.connection
            && let Some(response) = connection.next_response()?
        {
            deliveries.extend(self.subscription.handle_response(now, response));
            self.relink(now)?;
        }
        Ok(())
    }

    fn relink(&mut self, now: Duration) -> Result<(), Error> {
        while let Some(link) = self.subscription.poll_link(now) {
            self.connection = None;
            if let Link::Connect(node) = link {
                let new =
                    Connection::new(&self.network, self.token, node, Service::Client, self.shard)?;
                self.connection.insert(new).receive(&mut self.network)?;
            }
        }
        Ok(())
    }

    fn write(&mut self, now: Duration) -> Result<(), Error> {
        self.relink(now)?;
        let Some(connection) = &mut self.connection else {
            return Ok(());
        };
        (self.subscription.poll_request(now)).inspect(|request| connection.send(request));
        connection.flush()
    }
}

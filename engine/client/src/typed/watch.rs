//! One reader of a change stream.

use std::collections::VecDeque;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, Instant};

use baton_core::protocol::{Events, Items};
use baton_core::{Codec, EventNumber, Schema, StreamPosition};
use baton_tuning::ShardId;
use event_listener::{EventListener, Listener};

use super::feed::{Feed, Feeds, Taken};
use super::reply::malformed;
use crate::error::{ClientError, Outcome};

type Next<S> = Result<(StreamPosition, <S as Schema>::Event), ClientError>;

/// The events of one shard, each with the position behind it. It comes from
/// [`TypedClient::watch`](crate::TypedClient::watch).
///
/// After [`Cause::Overtaken`](crate::Cause::Overtaken), it has no more. After any other error it
/// may be asked again: no node has served it for the client's timeout, or an event is
/// [malformed](crate::Cause::Malformed) and has been passed over.
pub struct Watch<S> {
    feeds: Arc<Feeds>,
    feed: Arc<Feed>,
    shard: ShardId,
    position: StreamPosition,
    /// What it has taken from the feed.
    runs: VecDeque<Events>,
    /// How many events of the first run, and how many bytes, it has passed.
    passed: (u64, usize),
    outages: Option<u64>,
    schema: PhantomData<fn(S)>,
}

impl<S: Schema> Watch<S> {
    pub(super) fn new(
        feeds: Arc<Feeds>,
        shard: ShardId,
        from: StreamPosition,
    ) -> Result<Self, ClientError> {
        Ok(Self {
            feed: feeds.find_or_start(shard, EventNumber(from.events()))?,
            feeds,
            shard,
            position: from,
            runs: VecDeque::new(),
            passed: (0, 0),
            outages: None,
            schema: PhantomData,
        })
    }

    /// The position behind the last event that it has given. Another watch can go on from there.
    pub fn position(&self) -> StreamPosition {
        self.position
    }

    /// The next event, on any runtime. Dropping the future loses none.
    pub async fn recv(&mut self) -> Next<S> {
        loop {
            match self.next_or_listener() {
                Ok(next) => return next,
                Err(listener) => listener.await,
            }
        }
    }

    /// Blocks this thread until the next event.
    pub fn wait(&mut self) -> Next<S> {
        loop {
            if let Some(next) = self.wait_for(Duration::from_hours(1)) {
                return next;
            }
        }
    }

    /// The same for at most `time`.
    pub fn wait_for(&mut self, time: Duration) -> Option<Next<S>> {
        let began = Instant::now();
        loop {
            match self.next_or_listener() {
                Ok(next) => return Some(next),
                Err(listener) => listener.wait_timeout(time.checked_sub(began.elapsed())?)?,
            }
        }
    }

    fn next_or_listener(&mut self) -> Result<Next<S>, EventListener> {
        if let Some(next) = self.next_ready() {
            return Ok(next);
        }
        let next = EventNumber(self.position.events());
        if let Some(oldest) = self.feeds.find(self.shard, next) {
            self.move_to(oldest);
        }
        // Only what arrives after this wakes the listener, so it looks once more.
        let (feed, listener) = (self.feed.clone(), self.feed.listen());
        match self.next_ready() {
            Some(next) => Ok(next),
            None if Arc::ptr_eq(&feed, &self.feed) => Err(listener),
            None => self.next_or_listener(),
        }
    }

    fn move_to(&mut self, feed: Arc<Feed>) {
        if !Arc::ptr_eq(&feed, &self.feed) {
            (self.feed, self.outages) = (feed, None);
        }
    }

    fn next_ready(&mut self) -> Option<Next<S>> {
        loop {
            let next = EventNumber(self.position.events());
            let Some(events) = self.runs.front() else {
                match self.feed.take(next, &mut self.outages) {
                    Taken::Runs(runs) => self.runs = runs,
                    Taken::Nothing => return None,
                    Taken::Failed(error) => return Some(Err(error)),
                    Taken::Behind => match self.feeds.find_or_start(self.shard, next) {
                        Ok(feed) => self.move_to(feed),
                        Err(error) => return Some(Err(error)),
                    },
                }
                continue;
            };
            let (all, number) = (events.run.as_bytes(), events.first.0 + self.passed.0);
            let mut items = Items::new(&all[self.passed.1..]);
            let Some(bytes) = items.next() else {
                self.runs.pop_front();
                self.passed = (0, 0);
                continue;
            };
            self.passed = (self.passed.0 + 1, all.len() - items.rest().len());
            if number == next.0 {
                self.position = StreamPosition::new(events.slot.next(), EventNumber(number + 1));
                let event =
                    S::Codec::decode(bytes).map_err(|it| malformed(Outcome::NotApplied, it));
                return Some(event.map(|event| (self.position, event)));
            }
        }
    }
}

impl<S> fmt::Debug for Watch<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut watch = f.debug_struct("Watch");
        watch
            .field("shard", &self.shard)
            .field("position", &self.position);
        watch.finish_non_exhaustive()
    }
}

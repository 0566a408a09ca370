//! Following the change streams of a thread's shards, for as long as the node has subscribers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use baton_client::internal::{Delivery, Failure, Link, Subscription};
use baton_core::protocol::Response;
use baton_core::{EventNumber, Level};
use baton_tuning::ShardId;

use super::connector::ShardConnector;
use super::link::ShardLink;
use super::mail::{Mail, Mailboxes};
use super::pubsub::Stretch;
use super::shared::Shared;

/// The most events in a thread's mail. It misses any more, and then closes its subscribers.
const MAILED_BYTES: usize = 64 << 20;

pub(super) struct Feeds {
    shared: Arc<Shared>,
    connector: ShardConnector,
    feeds: BTreeMap<ShardId, Feed>,
}

impl Feeds {
    pub fn new(shared: Arc<Shared>, connector: ShardConnector) -> Self {
        let feeds = BTreeMap::new();
        Self {
            shared,
            connector,
            feeds,
        }
    }

    /// There is a new subscriber.
    pub fn start(&mut self, now: Duration, mail: &Mailboxes) {
        let shards = (0..self.shared.cluster.shards).map(ShardId::new);
        for shard in shards.filter(|&it| mail.thread_of(it) == mail.me()) {
            let directories = self.shared.directories();
            let starts = directories.filter_map(|it| it.starts(shard).map(|it| it.1).min());
            if !self.feeds.contains_key(&shard)
                && let Some(first) = starts.min()
            {
                self.feeds
                    .insert(shard, Feed::new(shard, first, &self.shared, now));
            }
        }
    }

    /// Mails what has come to every thread.
    #[inline]
    pub fn advance(&mut self, cx: &mut Context<'_>, now: Duration, mail: &Mailboxes) {
        if !self.feeds.is_empty() && self.shared.directories().all(|it| it.is_empty()) {
            self.feeds.clear();
        }
        for feed in self.feeds.values_mut() {
            while let Some(stretch) = feed.poll(cx, now, &self.shared, &self.connector) {
                let (bytes, end) = (stretch.bytes(), stretch.end());
                for (index, thread) in self.shared.threads.iter().enumerate() {
                    let mut stretch = stretch.clone();
                    if thread.mailed_bytes.load(Relaxed) > MAILED_BYTES {
                        (stretch.first, stretch.runs) = (end, Arc::default());
                    } else {
                        thread.mailed_bytes.fetch_add(bytes, Relaxed);
                    }
                    mail.post(index, Mail::Events(stretch));
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.feeds
            .values()
            .map(|it| it.subscription.poll_timeout())
            .min()
    }
}

/// It asks its own node, or another while that cannot serve. Events have the same numbers on all.
pub(super) struct Feed {
    shard: ShardId,
    subscription: Subscription,
    link: Option<ShardLink>,
    /// How many nodes in a row have not had the next event any more.
    overtaken: usize,
}

impl Feed {
    fn new(shard: ShardId, first: EventNumber, shared: &Shared, now: Duration) -> Self {
        Self {
            shard,
            subscription: Subscription::new(&shared.session_options(), first, now),
            link: None,
            overtaken: 0,
        }
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        now: Duration,
        shared: &Shared,
        connector: &ShardConnector,
    ) -> Option<Stretch> {
        loop {
            while let Some(order) = self.subscription.poll_link(now) {
                self.link = match order {
                    Link::Connect(node) => {
                        Some(ShardLink::open(connector, node, shared.me, self.shard))
                    }
                    Link::HangUp => None,
                };
            }
            let Some(link) = &mut self.link else {
                // An outage is no reason to stop: the subscribers miss nothing by waiting.
                self.subscription.handle_timeout(now);
                return None;
            };
            if !link.allows(Level::SECOND) {
                self.fail(now, "it has no change stream".into());
                continue;
            }
            let sent = link.send(cx, || self.subscription.poll_request(now));
            match sent.map_or_else(|error| Poll::Ready(Err(error)), |()| link.poll_response(cx)) {
                Poll::Ready(Ok(response)) => {
                    if let Some(stretch) = self.on_response(response, now, shared) {
                        return Some(stretch);
                    }
                }
                Poll::Ready(Err(error)) => self.fail(now, error.to_string()),
                Poll::Pending if self.subscription.poll_timeout() > now => return None,
                Poll::Pending => _ = self.subscription.handle_timeout(now),
            }
        }
    }

    fn on_response(
        &mut self,
        response: Response,
        now: Duration,
        shared: &Shared,
    ) -> Option<Stretch> {
        let shard = self.shard;
        if let Response::Overtaken { oldest } = response {
            // A node that has just loaded a snapshot has fewer events than the others.
            self.overtaken += 1;
            if self.overtaken < shared.cluster.nodes.len() {
                self.fail(now, "it no longer has the next event".into());
                return None;
            }
            *self = Self::new(shard, oldest, shared, now);
            return Some(Stretch {
                shard,
                first: oldest,
                runs: Arc::default(),
            });
        }
        let Some(Delivery::Events(runs)) = self.subscription.handle_response(now, response) else {
            return None;
        };
        self.overtaken = 0;
        Some(Stretch {
            shard,
            first: runs.first()?.first,
            runs: runs.into(),
        })
    }

    fn fail(&mut self, now: Duration, why: String) {
        tracing::debug!(shard = %self.shard, why, "the Redis subscribers' feed left a node");
        self.link = None;
        self.subscription
            .handle_failure(now, Failure::Unreachable(why));
    }
}

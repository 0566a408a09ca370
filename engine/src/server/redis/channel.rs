//! A session joined to its own node, or to another while its own cannot serve.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use baton_client::internal::{self as session, Failure, Session};
use baton_core::protocol::{LeaveReason, Response};
use baton_netio::Error;
use baton_tuning::ShardId;

use super::connector::ShardConnector;
use super::link::ShardLink;
use super::shared::Shared;
use crate::runtime::Permit;

/// How often a channel that relays asks its own node whether it can serve again.
const PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// How far a channel that relays is on its way back.
enum Failback {
    Waiting {
        until: Duration,
    },
    Asking(ShardLink),
    /// The own node can serve. What is in flight finishes where it is.
    Draining,
}

pub(super) struct Channel<T> {
    pub session: Session<T>,
    shared: Arc<Shared>,
    connector: ShardConnector,
    shard: ShardId,
    /// The permit counts a link that leads to another node.
    link: Option<(Option<Permit>, ShardLink)>,
    /// `None` unless the link leads to another node.
    failback: Option<Failback>,
}

impl<T> Channel<T> {
    pub fn new(shared: &Arc<Shared>, connector: &ShardConnector, shard: ShardId) -> Self {
        Self {
            session: Session::new(&shared.session_options()),
            shared: shared.clone(),
            connector: connector.clone(),
            shard,
            link: None,
            failback: None,
        }
    }

    pub fn takes_runs(&self) -> bool {
        !matches!(self.failback, Some(Failback::Draining))
    }

    /// Reads, and only then looks at the time: after this process was paused,
    /// the answers may long have been there.
    pub fn receive(&mut self, cx: &mut Context<'_>, now: Duration) {
        while let Some((_, link)) = &mut self.link
            && let Poll::Ready(response) = link.poll_response(cx)
        {
            match response {
                Ok(response) => self.session.handle_response(now, response),
                Err(error) => self.fail(now, &error),
            }
            self.relink(now);
        }
        self.session.handle_timeout(now);
        self.fail_back(cx, now);
    }

    /// Carries out what the session wants, as far as the link allows.
    pub fn transmit(&mut self, cx: &mut Context<'_>, now: Duration) {
        loop {
            if self.relink(now) {
                self.receive(cx, now);
            } else if let Err(error) = self.write(cx, now) {
                self.fail(now, &error);
            } else {
                return;
            }
        }
    }

    /// When to receive and transmit even if nothing wakes the task.
    pub fn deadline(&self) -> Option<Duration> {
        let failback = match self.failback {
            Some(Failback::Waiting { until }) => Some(until),
            Some(Failback::Draining) if self.session.is_idle() => Some(Duration::ZERO),
            _ => None,
        };
        failback
            .into_iter()
            .chain(self.session.poll_timeout())
            .min()
    }

    /// Ends the session. If the request is lost, the session expires in time.
    pub fn close(&mut self, cx: &mut Context<'_>) {
        if let Some((_, link)) = &mut self.link {
            _ = link.send(cx, || self.session.close());
        }
    }

    /// Says whether the link has changed.
    fn relink(&mut self, now: Duration) -> bool {
        let mut has_changed = false;
        while let Some(order) = self.session.poll_link(now) {
            (self.link, self.failback, has_changed) = (None, None, true);
            let session::Link::Connect(node) = order else {
                continue;
            };
            let is_local = node == self.shared.me;
            let link = ShardLink::open(&self.connector, node, self.shared.me, self.shard);
            let count = || Permit::take(&self.shared.relays, usize::MAX);
            self.link = Some(((!is_local).then(count).flatten(), link));
            let until = now + PROBE_INTERVAL;
            self.failback = (!is_local).then_some(Failback::Waiting { until });
        }
        has_changed
    }

    fn write(&mut self, cx: &mut Context<'_>, now: Duration) -> Result<(), Error> {
        match &mut self.link {
            Some((_, link)) => link.send(cx, || self.session.poll_request(now)),
            None => Ok(()),
        }
    }

    fn fail_back(&mut self, cx: &mut Context<'_>, now: Duration) {
        match &mut self.failback {
            Some(Failback::Waiting { until }) if *until <= now => {
                let probe = ShardLink::Local(self.connector.connect_local(self.shard));
                self.failback = Some(Failback::Asking(probe));
                self.fail_back(cx, now);
            }
            Some(Failback::Asking(probe)) => match probe.poll_response(cx) {
                Poll::Ready(Ok(Response::Greeting { .. })) => {
                    self.failback = Some(Failback::Draining);
                    self.fail_back(cx, now);
                }
                Poll::Ready(_) => {
                    let until = now + PROBE_INTERVAL;
                    self.failback = Some(Failback::Waiting { until });
                }
                Poll::Pending => {}
            },
            Some(Failback::Draining) if self.session.is_idle() => {
                tracing::debug!(shard = %self.shard, "Redis clients are served here again");
                // A session moves to the node that a `Leave` names.
                let (reason, to) = (LeaveReason::Unfit, Some(self.shared.me));
                (self.session).handle_response(now, Response::Leave { reason, to });
                self.relink(now);
            }
            _ => {}
        }
    }

    fn fail(&mut self, now: Duration, error: &Error) {
        tracing::debug!(shard = %self.shard, %error, "the Redis front end lost a link");
        (self.link, self.failback) = (None, None);
        let failure = match error {
            Error::Refused(refusal) => Failure::Refused(refusal.to_string()),
            _ => Failure::Unreachable(error.to_string()),
        };
        self.session.handle_failure(now, failure);
    }
}

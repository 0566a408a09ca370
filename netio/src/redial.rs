//! Dials one peer until it answers, on the caller's clock.

use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};
use std::{io, mem};

use crate::dial::{dial_once, notify};
use crate::internal::Resolver;
use crate::{Connection, Credentials, Dialing, Error, Hello, Levels, Limits, Refusal, Welcome};

const MIN_BACKOFF: Duration = Duration::from_millis(5);
const MAX_BACKOFF: Duration = Duration::from_millis(50);
/// The pause after a failure that only an operator can mend.
const REFUSED_BACKOFF: Duration = Duration::from_secs(1);
/// The least time that an attempt is given. It is short because the kernel retries a lost SYN
/// ever more slowly, and a new attempt finds a healed network sooner.
const MIN_ATTEMPT_TIME: Duration = Duration::from_secs(1);

type Attempt = Pin<Box<dyn Future<Output = Result<(Connection, Welcome), Error>>>>;

pub(crate) struct Redialer {
    address: String,
    hello: Hello,
    credentials: Credentials,
    pub(crate) levels: Levels,
    /// The least wait before each attempt.
    pub(crate) pause: Duration,
    limits: Limits,
    attempt_time: Duration,
    resolver: Resolver,
    state: State,
    /// The pause before the next attempt but one.
    backoff: Duration,
    /// The failure that was logged last, which is not logged again.
    warning: Option<String>,
}

enum State {
    Due,
    Waiting { until: Instant },
    Dialing { attempt: Attempt, deadline: Instant },
    Connected { since: Instant },
}

impl Redialer {
    pub(crate) fn new(
        address: String,
        hello: Hello,
        credentials: Credentials,
        limits: Limits,
        silence: Duration,
    ) -> Self {
        Redialer {
            resolver: Resolver::new(&address),
            address,
            hello,
            credentials,
            levels: Levels::FIRST,
            pause: Duration::ZERO,
            limits,
            attempt_time: silence.max(MIN_ATTEMPT_TIME),
            state: State::Due,
            backoff: Duration::ZERO,
            warning: None,
        }
    }

    /// The next connection to a peer that supports the level `needed`. Polling again after that
    /// means that it was lost.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
        needed: u16,
    ) -> Poll<(Connection, Welcome)> {
        loop {
            match &mut self.state {
                State::Due => {
                    let found = ready!(self.resolver.poll(cx, now));
                    if let Some(cause) = self.resolver.failure.clone() {
                        self.warn_once(&Error::connect(&self.address, io::Error::other(cause)));
                    }
                    let Ok(targets) = found else {
                        return Poll::Pending;
                    };
                    self.start(targets[0], now);
                }
                State::Waiting { until } if now < *until => return Poll::Pending,
                State::Waiting { .. } => self.state = State::Due,
                State::Dialing { attempt, deadline } => match attempt.as_mut().poll(cx) {
                    Poll::Ready(Ok((connection, welcome))) => {
                        if let Err(refusal) = connection.peer_levels().require(needed) {
                            let notice = Dialing::notice(&self.hello, self.levels, needed);
                            let target = connection.peer_addr();
                            *attempt = Box::pin(async move {
                                notify(target, notice).await;
                                Err(Error::Refused(refusal))
                            });
                            continue;
                        }
                        self.state = State::Connected { since: now };
                        self.warning = None;
                        return Poll::Ready((connection, welcome));
                    }
                    Poll::Ready(Err(error)) => self.fail(&error, now),
                    Poll::Pending if now < *deadline => return Poll::Pending,
                    Poll::Pending => self.fail(&Error::TimedOut(self.attempt_time), now),
                },
                State::Connected { since } => {
                    // A peer that welcomes us and hangs up at once must not be dialled in a spin.
                    if now >= *since + MAX_BACKOFF {
                        self.backoff = Duration::ZERO;
                    }
                    let until = now + self.next_backoff().max(self.pause);
                    self.state = State::Waiting { until };
                }
            }
        }
    }

    /// Gives up any attempt. The next poll goes on as after a lost connection.
    pub(crate) fn stand_by(&mut self) {
        let since = Instant::now();
        self.state = State::Connected { since };
    }

    /// When to poll next, if nothing wakes the task.
    pub(crate) fn deadline(&self, now: Instant) -> Instant {
        match self.state {
            State::Waiting { until: at } | State::Dialing { deadline: at, .. } => at,
            // The name has yet to be resolved, or the loss to be noticed.
            State::Due | State::Connected { .. } => now + MAX_BACKOFF,
        }
    }

    fn start(&mut self, target: SocketAddr, now: Instant) {
        let (address, hello, limits) = (self.address.clone(), self.hello.clone(), self.limits);
        let (credentials, levels) = (self.credentials.clone(), self.levels);
        let attempt =
            async move { dial_once(&address, target, &hello, &credentials, levels, limits).await };
        self.state = State::Dialing {
            attempt: Box::pin(attempt),
            deadline: now + self.attempt_time,
        };
    }

    fn fail(&mut self, error: &Error, now: Instant) {
        let needs_operator = match error {
            Error::Refused(refusal) => {
                !matches!(refusal, Refusal::NotFounded | Refusal::Loading { .. })
            }
            other => other.is_rejection(),
        };
        let pause = if needs_operator {
            self.warn_once(error);
            REFUSED_BACKOFF
        } else {
            tracing::trace!(address = ?self.address, %error, "dialling failed");
            self.next_backoff().max(MIN_BACKOFF)
        };
        self.resolver.rotate();
        let until = now + pause.max(self.pause);
        self.state = State::Waiting { until };
    }

    fn next_backoff(&mut self) -> Duration {
        let next = (self.backoff * 2).clamp(MIN_BACKOFF, MAX_BACKOFF);
        mem::replace(&mut self.backoff, next)
    }

    fn warn_once(&mut self, error: &Error) {
        let warning = Some(error.to_string());
        if self.warning != warning {
            let (node, shard) = (self.hello.to, self.hello.shard);
            tracing::warn!(node, shard, address = ?self.address, "cannot reach a peer: {error}");
            self.warning = warning;
        }
    }
}

//! A connection to one peer that comes back by itself.

use std::mem;
use std::os::fd::BorrowedFd;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use crate::internal::Throttle;
use crate::redial::Redialer;
use crate::{Connection, Credentials, Disk, Dropped, Error, Frame, Hello, Levels, Limits, Stream};

/// What happened on a [`Link`]. `Up` and `Down` alternate, and frames come only between them.
#[derive(Debug)]
pub enum LinkEvent {
    /// A new connection is ready, to a peer with this disk.
    Up(Disk),
    /// The peer sent a frame.
    Frame(Frame),
    /// The connection is gone. The peer got some prefix of the frames queued since `Up`.
    Down,
}

/// A connection to one peer that comes back by itself.
///
/// It has no task and no timer: its owner calls [`poll_event`](Self::poll_event) on a glommio
/// executor when woken, and by its [`deadline`](Self::deadline) or else every 25 ms.
pub struct Link {
    limits: Limits,
    silence: Option<Duration>,
    /// `None` on the side that waits.
    redialer: Option<Redialer>,
    /// The level that the peer must support.
    needed: u16,
    state: State,
    /// Whether the owner has yet to hear that the connection it was told of is gone.
    owes_down: bool,
    task: Waker,
    warnings: Throttle,
}

enum State {
    Down,
    /// Takes no frames yet: they would follow a gap that the owner has not heard of.
    Attached(Connection, Disk),
    Up {
        connection: Connection,
        heard: Instant,
    },
}

impl Link {
    /// The side that dials, and dials again whenever the connection is lost.
    ///
    /// A connection on which no byte arrives for `silence` counts as lost.
    pub fn dialing(
        address: String,
        hello: Hello,
        credentials: Credentials,
        limits: Limits,
        silence: Option<Duration>,
    ) -> Link {
        let patience = silence.unwrap_or_default();
        let redialer = Redialer::new(address, hello, credentials, limits, patience);
        Link {
            redialer: Some(redialer),
            ..Link::accepting(limits, silence)
        }
    }

    /// The side that waits for [`attach`](Self::attach).
    pub fn accepting(limits: Limits, silence: Option<Duration>) -> Link {
        Link {
            limits,
            silence,
            redialer: None,
            needed: 1,
            state: State::Down,
            owes_down: false,
            task: Waker::noop().clone(),
            warnings: Throttle::default(),
        }
    }

    /// Sets the levels that this side says when it dials.
    pub fn with_levels(mut self, levels: Levels) -> Link {
        if let Some(redialer) = &mut self.redialer {
            redialer.levels = levels;
        }
        self
    }

    /// Has this side wait for at least `pause` before each attempt to dial, the first included.
    ///
    /// If both sides dial, a pause on one lets the other's call come first.
    pub fn with_pause(mut self, pause: Duration) -> Link {
        if let Some(redialer) = &mut self.redialer {
            redialer.pause = pause;
            redialer.stand_by();
        }
        self
    }

    /// From now on, keeps no connection to a peer that does not support the level `needed`.
    ///
    /// The side that dials tells such a peer why. On the side that waits, the listener should,
    /// through [`Levels::require`].
    pub fn require_level(&mut self, needed: u16) {
        self.needed = needed;
        if let Some(connection) = self.connection()
            && let Err(refusal) = connection.peer_levels().require(needed)
        {
            self.fail(&Error::Refused(refusal));
            self.task.wake_by_ref();
        }
    }

    /// The levels that the peer said, while the link is up.
    pub fn peer_levels(&self) -> Option<Levels> {
        let connection = self.connection().filter(|_| self.is_up());
        connection.map(Connection::peer_levels)
    }

    /// Replaces the current connection with a stream whose handshake is done, and whose hello
    /// gave `disk`. A side that dials does so again only once that is lost.
    pub fn attach(&mut self, stream: impl Into<Stream>, disk: Disk) {
        if let Some(redialer) = &mut self.redialer {
            redialer.stand_by();
        }
        let connection = Connection::adopt(stream, self.limits);
        self.replace(State::Attached(connection, disk));
        self.require_level(self.needed);
        self.task.wake_by_ref();
    }

    /// Closes the connection, as after a frame that cannot be decoded.
    pub fn hang_up(&mut self) {
        if self.is_up() {
            self.replace(State::Down);
            self.task.wake_by_ref();
        }
    }

    /// The next event. `now` drives the backoff and the detection of silence.
    pub fn poll_event(&mut self, cx: &mut Context<'_>, now: Instant) -> Poll<LinkEvent> {
        self.task.clone_from(cx.waker());
        if let State::Up { connection, heard } = &mut self.state {
            match ready!(poll_frame(connection, heard, self.silence, cx, now)) {
                Ok(frame) => return Poll::Ready(LinkEvent::Frame(frame)),
                Err(error) => self.fail(&error),
            }
        }
        if mem::take(&mut self.owes_down) {
            return Poll::Ready(LinkEvent::Down);
        }
        let state = mem::replace(&mut self.state, State::Down);
        let (connection, disk) = match (state, &mut self.redialer) {
            (State::Attached(connection, disk), _) => (connection, disk),
            (_, Some(redialer)) => {
                let (connection, welcome) = ready!(redialer.poll(cx, now, self.needed));
                (connection, welcome.disk)
            }
            (_, None) => return Poll::Pending,
        };
        let heard = latest(now);
        self.state = State::Up { connection, heard };
        Poll::Ready(LinkEvent::Up(disk))
    }

    /// When to poll it even if nothing wakes the task, as of the last poll, which was at `now`.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        match &self.state {
            State::Up { heard, .. } => heard.checked_add(self.silence?),
            State::Attached(..) => Some(now),
            State::Down => self.redialer.as_ref().map(|it| it.deadline(now)),
        }
    }

    /// Queues `frame` for the next [`flush`](Self::flush), unless the link is down or full.
    pub fn send(&mut self, frame: Frame) -> Result<(), Dropped> {
        match &mut self.state {
            State::Up { connection, .. } => connection.send(frame).map_err(|_| Dropped),
            _ => Err(Dropped),
        }
    }

    /// Writes what is queued. The task is woken when more can be written, and after a failure,
    /// which is the next event.
    pub fn flush(&mut self, cx: &mut Context<'_>) {
        if let State::Up { connection, .. } = &mut self.state
            && let Poll::Ready(Err(error)) = connection.poll_flush(cx)
        {
            self.fail(&error);
            cx.waker().wake_by_ref();
        }
    }

    /// Whether `Up` was reported for a connection that still stands.
    pub fn is_up(&self) -> bool {
        matches!(self.state, State::Up { .. })
    }

    /// What waits to be flushed, as counted against `queue_bytes`.
    pub fn queued_bytes(&self) -> usize {
        self.connection().map_or(0, Connection::queued_bytes)
    }

    /// When a byte last arrived, while the link is up.
    #[doc(hidden)]
    pub fn last_heard(&self) -> Option<Instant> {
        match self.state {
            State::Up { heard, .. } => Some(heard),
            State::Attached(..) | State::Down => None,
        }
    }

    /// For asking the kernel about the connection.
    #[doc(hidden)]
    pub fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.connection()?.socket()
    }

    fn connection(&self) -> Option<&Connection> {
        match &self.state {
            State::Up { connection, .. } | State::Attached(connection, _) => Some(connection),
            State::Down => None,
        }
    }

    fn replace(&mut self, state: State) {
        self.owes_down |= self.is_up();
        self.state = state;
    }

    fn fail(&mut self, error: &Error) {
        if matches!(error, Error::Closed | Error::TimedOut(_)) {
            tracing::debug!("lost a peer's connection: {error}");
        } else if let Some(suppressed) = self.warnings.admit(Instant::now()) {
            let peer = self.connection().and_then(Connection::peer_addr);
            let peer = peer.map(tracing::field::display);
            tracing::warn!(peer, suppressed, "dropped a peer's connection: {error}");
        }
        self.replace(State::Down);
    }
}

fn poll_frame(
    connection: &mut Connection,
    heard: &mut Instant,
    silence: Option<Duration>,
    cx: &mut Context<'_>,
    now: Instant,
) -> Poll<Result<Frame, Error>> {
    let overdue = silence.filter(|&silence| now.saturating_duration_since(*heard) >= silence);
    if overdue.is_some() {
        // This process may have been paused, with the reactor yet to report what arrived.
        connection.assume_readable();
    }
    let result = connection.poll_recv(cx);
    if connection.take_heard() {
        *heard = latest(now);
    } else if let (Poll::Pending, Some(silence)) = (&result, overdue) {
        return Poll::Ready(Err(Error::TimedOut(silence)));
    }
    result
}

/// A pause between the owner's reading of `now` and ours of the socket is not the peer's silence.
fn latest(now: Instant) -> Instant {
    now.max(Instant::now())
}

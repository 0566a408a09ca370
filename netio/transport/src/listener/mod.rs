//! Accepts connections and runs their handshakes, away from the executors.

mod incoming;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::io;
use std::mem::{Discriminant, discriminant};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Token};
use socket2::{Domain, Type};

pub use self::incoming::Accepted;
use self::incoming::Incoming;
use crate::handshake::Answering;
use crate::resolve::resolve;
use crate::throttle::Throttle;
use crate::{AuthPolicies, Error, Hello, Levels, Refusal, Welcome};

const LISTENER: Token = Token(0);
const BACKLOG: i32 = 4096;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HANDSHAKES: usize = 256;
/// A turn accepts this part of the limit on handshakes, so that a caller is heard before a flood
/// can evict it.
const TURNS_TO_FILL: usize = 8;
/// How long accepting pauses when the process is out of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// A node's port, driven by one plain thread, so that garbage and stalls never touch a shard.
pub struct Listener {
    socket: mio::net::TcpListener,
    address: SocketAddr,
    poll: mio::Poll,
    events: Events,
    /// Tokens only grow, so the first is the oldest.
    handshakes: BTreeMap<Token, Incoming>,
    last_token: Token,
    /// When to accept next. Events are edge-triggered: none comes for a backlog that was left.
    accept_at: Option<Instant>,
    handshake_timeout: Duration,
    handshake_limit: usize,
    auth: Arc<AuthPolicies>,
    levels: Levels,
    /// One for each kind of error and of refusal, so that garbage hides no refusal.
    caller_warnings: HashMap<(Discriminant<Error>, Option<Discriminant<Refusal>>), Throttle>,
    accept_warnings: Throttle,
}

impl Listener {
    /// Listens on `address`, a `host:port`. It fails if anything else listens there.
    pub fn bind(address: &str) -> Result<Listener, Error> {
        let listener = bind_first(address).and_then(Listener::new);
        listener.map_err(|cause| Error::bind(address, cause))
    }

    fn new(mut socket: mio::net::TcpListener) -> io::Result<Listener> {
        let poll = mio::Poll::new()?;
        let registry = poll.registry();
        registry.register(&mut socket, LISTENER, Interest::READABLE)?;
        Ok(Listener {
            address: socket.local_addr()?,
            socket,
            poll,
            events: Events::with_capacity(MAX_HANDSHAKES + 1),
            handshakes: BTreeMap::new(),
            last_token: LISTENER,
            accept_at: None,
            handshake_timeout: HANDSHAKE_TIMEOUT,
            handshake_limit: MAX_HANDSHAKES,
            auth: Arc::default(),
            levels: Levels::FIRST,
            caller_warnings: HashMap::new(),
            accept_warnings: Throttle::default(),
        })
    }

    /// Sets what callers must prove; nothing by default.
    pub fn with_auth(mut self, auth: AuthPolicies) -> Listener {
        self.auth = Arc::new(auth);
        self
    }

    /// The first release's name for [`with_auth`](Self::with_auth).
    pub fn with_locks(self, auth: AuthPolicies) -> Listener {
        self.with_auth(auth)
    }

    /// Sets the levels that this side says in its welcomes.
    pub fn with_levels(mut self, levels: Levels) -> Listener {
        self.levels = levels;
        self
    }

    /// Sets how long a caller has for its handshake; 5 s by default.
    pub fn with_handshake_timeout(mut self, timeout: Duration) -> Listener {
        self.handshake_timeout = timeout;
        self
    }

    /// Lowers the most handshakes at once, from 256. One more evicts the oldest.
    pub fn with_handshake_limit(mut self, limit: usize) -> Listener {
        self.handshake_limit = limit.clamp(1, MAX_HANDSHAKES);
        self
    }

    /// The address that is listened on.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Runs handshakes until some succeed or `timeout` passes. `admit` judges each `Hello`
    /// whose sender has been authenticated.
    ///
    /// No caller can cause an error: it means that the listener itself is broken.
    pub fn poll(
        &mut self,
        timeout: Duration,
        mut admit: impl FnMut(&Hello) -> Result<Welcome, Refusal>,
    ) -> Result<Vec<Accepted>, Error> {
        self.poll_with_levels(timeout, |hello, _| admit(hello))
    }

    /// Like [`poll`](Self::poll), and `admit` is also given the caller's levels.
    pub fn poll_with_levels(
        &mut self,
        timeout: Duration,
        mut admit: impl FnMut(&Hello, Levels) -> Result<Welcome, Refusal>,
    ) -> Result<Vec<Accepted>, Error> {
        let start = Instant::now();
        let mut accepted = Vec::new();
        loop {
            for token in self.wait(timeout.saturating_sub(start.elapsed()))? {
                match token {
                    LISTENER => self.accept_at = self.accept_at.or(Some(start)),
                    _ => accepted.extend(self.advance(token, &mut admit)),
                }
            }
            let now = Instant::now();
            self.drop_older_than(self.handshake_timeout, now);
            if self.accept_at.is_some_and(|at| at <= now) {
                self.accept_some(now);
            }
            if !accepted.is_empty() || start.elapsed() >= timeout {
                return Ok(accepted);
            }
        }
    }

    fn wait(&mut self, longest: Duration) -> io::Result<Vec<Token>> {
        let oldest = self.handshakes.values().next();
        let expiry = oldest.and_then(|caller| caller.since.checked_add(self.handshake_timeout));
        let due = expiry.into_iter().chain(self.accept_at);
        let waits = due.map(|at| at.saturating_duration_since(Instant::now()));
        let wait = waits.fold(longest, Duration::min);
        loop {
            match self.poll.poll(&mut self.events, Some(wait)) {
                // After a pause, the callers must be heard before their deadlines are judged.
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
                Ok(()) => return Ok(self.events.iter().map(|event| event.token()).collect()),
            }
        }
    }

    fn accept_some(&mut self, now: Instant) {
        for _ in 0..self.handshake_limit.div_ceil(TURNS_TO_FILL) {
            let result = self.socket.accept();
            let Err(error) = result.and_then(|(stream, from)| self.register(stream, from, now))
            else {
                continue;
            };
            match error.kind() {
                io::ErrorKind::WouldBlock => return self.accept_at = None,
                io::ErrorKind::ConnectionAborted | io::ErrorKind::Interrupted => {}
                _ => return self.pause_accepting(&error, now),
            }
        }
    }

    fn pause_accepting(&mut self, error: &io::Error, now: Instant) {
        if let Some(suppressed) = self.accept_warnings.admit(now) {
            tracing::warn!(
                address = %self.address,
                suppressed,
                "cannot accept a connection: {error}; check the limit on open files (ulimit -n)"
            );
        }
        // Stalled handshakes may be what holds the descriptors.
        self.drop_older_than(self.handshake_timeout / 5, now);
        self.accept_at = Some(now + ACCEPT_PAUSE);
    }

    fn register(
        &mut self,
        stream: mio::net::TcpStream,
        from: SocketAddr,
        now: Instant,
    ) -> io::Result<()> {
        self.last_token.0 += 1;
        let handshake = Answering::new(self.auth.clone(), self.levels);
        let (registry, token) = (self.poll.registry(), self.last_token);
        let caller = Incoming::new(stream, from, now, handshake, registry, token)?;
        self.handshakes.insert(self.last_token, caller);
        if self.handshakes.len() > self.handshake_limit {
            self.drop_oldest(now);
        }
        Ok(())
    }

    fn advance(
        &mut self,
        token: Token,
        admit: impl FnMut(&Hello, Levels) -> Result<Welcome, Refusal>,
    ) -> Option<Accepted> {
        let hello = self.handshakes.get_mut(&token)?.read_hello().transpose()?;
        let caller = self.handshakes.remove(&token)?;
        let from = caller.from;
        let result = caller.answer(hello, admit, self.poll.registry());
        result.inspect_err(|error| self.report(from, error)).ok()
    }

    fn drop_older_than(&mut self, age: Duration, now: Instant) {
        let is_old = |caller: &Incoming| now.duration_since(caller.since) >= age;
        while self.handshakes.values().next().is_some_and(is_old) {
            self.drop_oldest(now);
        }
    }

    fn drop_oldest(&mut self, now: Instant) {
        if let Some((_, caller)) = self.handshakes.pop_first() {
            self.report(caller.from, &Error::TimedOut(now - caller.since));
        }
    }

    fn report(&mut self, from: SocketAddr, error: &Error) {
        let (kind, reason): (_, &dyn fmt::Display) = match error {
            // Port probes, and nodes that start a moment apart, are routine.
            Error::Closed | Error::Refused(Refusal::NotFounded | Refusal::Loading { .. }) => {
                return tracing::trace!(%from, "a handshake ended: {error}");
            }
            Error::Refused(refusal) => (Some(discriminant(refusal)), refusal),
            Error::TimedOut(_) => (None, &"its handshake did not arrive in time"),
            _ => (None, error),
        };
        let throttle = self
            .caller_warnings
            .entry((discriminant(error), kind))
            .or_default();
        if let Some(suppressed) = throttle.admit(Instant::now()) {
            tracing::warn!(%from, suppressed, "turned a caller away: {reason}");
        }
    }
}

/// Binds the first of the host's addresses that this machine has.
fn bind_first(address: &str) -> io::Result<mio::net::TcpListener> {
    let mut failure = io::ErrorKind::AddrNotAvailable.into();
    for target in resolve(address)? {
        match bind(target) {
            // Going on after `AddrInUse` would let a second node start on the next address.
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => failure = error,
            result => return result,
        }
    }
    Err(failure)
}

fn bind(address: SocketAddr) -> io::Result<mio::net::TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // A restart need not wait for old connections to expire. No SO_REUSEPORT: with it, a second
    // node on the same port would start, and take half of the connections.
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(mio::net::TcpListener::from_std(socket.into()))
}

//! The thread that accepts connections, and spreads them over the shard threads. It also runs
//! their TLS handshakes, whose signatures would hold up a shard, and answers them while the shards
//! load.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::{Duration, Instant};

use baton_netio::{Error, Stream};
use crossbeam::channel::Receiver;
use mio::event::Event;
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

use super::early_client::EarlyClient;
use super::liveness::keep_probing;
use super::shared::{LOGIN_TIME, Shared};
use super::socket::Socket;
use crate::env::NodeEnv;
use crate::runtime::{ConnectionQueue, Descriptors, Permit, RunState};

const BACKLOG: i32 = 4096;
const ACCEPTS_PER_PASS: usize = 32;

/// How long accepting rests when the process is out of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_secs(1);

/// For this long after the start, a command waits for the shards and does not get `LOADING`.
const LOADING_GRACE: Duration = Duration::from_millis(500);

/// How long the thread may take to notice that the node is stopping.
const STOP_CHECK: Duration = Duration::from_millis(50);

/// A connection's token is its id, and those count from 1.
const LISTENER: Token = Token(0);

/// A connection on its way to its thread.
pub(super) struct NewConnection {
    pub id: u64,
    pub stream: Stream<TcpStream>,
    pub permit: Permit,
}

pub(super) struct RedisListener {
    listener: TcpListener,
    poll: Poll,
    shared: Arc<Shared>,
    threads: Vec<ConnectionQueue<NewConnection>>,
    /// When to accept next. Events are edge-triggered: none comes for a backlog that was left.
    due: Option<Instant>,
    /// By id, and so by deadline.
    handshakes: BTreeMap<u64, (NewConnection, Instant)>,
    /// By id. `None` once the node has loaded.
    early: Option<BTreeMap<u64, (EarlyClient, Permit)>>,
}

impl RedisListener {
    /// Also returns each thread's queue.
    pub fn bind(
        address: &str,
        shared: &Arc<Shared>,
        wakers: &[Waker],
    ) -> Result<(Self, Vec<Receiver<NewConnection>>), Error> {
        let mut listener = listen(address).map_err(|cause| Error::bind(address, cause))?;
        let poll = Poll::new()?;
        (poll.registry()).register(&mut listener, LISTENER, Interest::READABLE)?;
        let queues = (wakers.iter()).map(|it| ConnectionQueue::new(BACKLOG as usize, it));
        let (threads, new_connections) = queues.unzip();
        let listener = Self {
            listener,
            poll,
            shared: shared.clone(),
            threads,
            due: None,
            handshakes: BTreeMap::new(),
            early: Some(BTreeMap::new()),
        };
        Ok((listener, new_connections))
    }

    pub fn run(mut self, env: &NodeEnv) -> io::Result<()> {
        let (mut events, mut is_busy) = (Events::with_capacity(256), false);
        while env.shutdown.state() == RunState::Running {
            let until_due = |due: Instant| due.saturating_duration_since(Instant::now());
            let longest = if is_busy { Duration::ZERO } else { STOP_CHECK };
            let timeout = self.due.map_or(longest, until_due).min(longest);
            match self.poll.poll(&mut events, Some(timeout)) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
            let now = Instant::now();
            for event in &events {
                match event.token() {
                    LISTENER => _ = self.due.get_or_insert(now),
                    Token(id) => self.handle_event(id as u64, event),
                }
            }
            if env.metrics.loading.percent().is_none() {
                self.hand_over_early();
            }
            is_busy = now - self.shared.started >= LOADING_GRACE && self.answer_early(now);
            self.accept(&env.descriptors, now);
            while let Some(oldest) = self.handshakes.first_entry().filter(|it| it.get().1 <= now) {
                oldest.remove();
            }
        }
        Ok(())
    }

    fn accept(&mut self, descriptors: &Descriptors, now: Instant) {
        for _ in 0..ACCEPTS_PER_PASS {
            if self.due.is_none_or(|due| due > now) {
                return;
            }
            match self.listener.accept() {
                Ok((stream, _)) => {
                    if let Err(error) = self.admit(stream, descriptors, now) {
                        tracing::debug!("cannot take a Redis client: {error}");
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.due = None,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!("cannot accept a Redis client: {error}. Check `ulimit -n`");
                    self.due = Some(now + ACCEPT_PAUSE);
                }
            }
        }
    }

    fn admit(
        &mut self,
        mut tcp: TcpStream,
        descriptors: &Descriptors,
        now: Instant,
    ) -> Result<(), Error> {
        let limit = self.shared.cluster.settings.limits.connections;
        let Ok(permit) = descriptors.admit_client(&self.shared.connections, limit) else {
            self.shared.rejected.fetch_add(1, Relaxed);
            // A courtesy: the caller is turned away whether or not it hears why.
            _ = tcp.write(b"-ERR max number of clients reached\r\n");
            return Ok(());
        };
        tcp.set_nodelay(true)?;
        keep_probing(&tcp)?;
        let id = self.shared.accepted.fetch_add(1, Relaxed) + 1;
        if let Some(tls) = &self.shared.tls {
            let interest = Interest::READABLE | Interest::WRITABLE;
            (self.poll.registry()).register(&mut tcp, Token(id as usize), interest)?;
            let stream = tls.accept(tcp)?;
            let connection = NewConnection { id, stream, permit };
            (self.handshakes).insert(id, (connection, now + LOGIN_TIME));
        } else {
            let stream = tcp.into();
            self.hand_over(NewConnection { id, stream, permit });
        }
        Ok(())
    }

    fn handle_event(&mut self, id: u64, event: &Event) {
        match self.early.as_mut().and_then(|early| early.get_mut(&id)) {
            Some((client, _)) => client.handle_event(event),
            None => self.shake_hands(id),
        }
    }

    fn shake_hands(&mut self, id: u64) {
        let Some((mut connection, deadline)) = self.handshakes.remove(&id) else {
            return;
        };
        let shaken = connection.stream.shake_hands();
        match shaken.and_then(|()| self.poll.registry().deregister(connection.stream.get_mut())) {
            Ok(()) => self.hand_over(connection),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.handshakes.insert(id, (connection, deadline));
            }
            Err(error) => tracing::debug!("a Redis client's TLS handshake failed: {error}"),
        }
    }

    fn hand_over(&mut self, connection: NewConnection) {
        let Some(early) = &mut self.early else {
            return self.threads[connection.id as usize % self.threads.len()].push(connection);
        };
        let NewConnection { id, stream, permit } = connection;
        let (is_encrypted, token) = (self.shared.tls.is_some(), Token(id as usize));
        match Socket::new(stream, is_encrypted, self.poll.registry(), token) {
            Ok(socket) => {
                _ = early.insert(
                    id,
                    (
                        EarlyClient::new(socket, self.shared.login_deadline(Instant::now())),
                        permit,
                    ),
                )
            }
            Err(error) => tracing::debug!("cannot take a Redis client: {error}"),
        }
    }

    /// Returns whether there is more to do without an event.
    fn answer_early(&mut self, now: Instant) -> bool {
        self.early.as_mut().is_some_and(|early| {
            early.retain(|_, (client, _)| client.advance(now).unwrap_or(false));
            early.values().any(|(client, _)| client.can_read())
        })
    }

    fn hand_over_early(&mut self) {
        for (id, (client, permit)) in self.early.take().into_iter().flatten() {
            let socket = client.into_socket();
            if let Some(Ok(stream)) = socket.map(|it| it.into_stream(self.poll.registry())) {
                self.hand_over(NewConnection { id, stream, permit });
            }
        }
    }
}

fn listen(address: &str) -> io::Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    rustix::net::listen(&listener, BACKLOG)?;
    listener.set_nonblocking(true)?;
    Ok(TcpListener::from_std(listener))
}

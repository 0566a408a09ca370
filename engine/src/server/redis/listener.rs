//! Accepting connections, and spreading them over the shard threads.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use baton_netio::Error;
use crossbeam::channel::Receiver;
use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};

use super::shared::Shared;
use crate::runtime::{ConnectionQueue, Notifier, Permit};

const BACKLOG: i32 = 4096;
const ACCEPTS_PER_PASS: usize = 32;

/// How long accepting rests when the process is out of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_secs(1);

/// A connection on its way to its thread.
pub(super) struct NewConnection {
    pub id: u64,
    pub stream: TcpStream,
    pub permit: Permit,
}

pub(super) struct RedisListener {
    listener: TcpListener,
    shared: Arc<Shared>,
    threads: Vec<ConnectionQueue<NewConnection>>,
    last_id: u64,
    /// When to accept next. Events are edge-triggered: none comes for a backlog that was left.
    due: Option<Instant>,
}

impl RedisListener {
    pub const TOKEN: Token = Token(usize::MAX);

    /// Also returns each thread's queue.
    pub fn bind(
        address: &str,
        shared: &Arc<Shared>,
        notifiers: &[Arc<Notifier>],
    ) -> Result<(Self, Vec<Receiver<NewConnection>>), Error> {
        let listener = listen(address).map_err(|cause| Error::bind(address, cause))?;
        let queues = (notifiers.iter()).map(|it| ConnectionQueue::new(BACKLOG as usize, it));
        let (threads, new_connections) = queues.unzip();
        let listener = Self {
            listener,
            shared: shared.clone(),
            threads,
            last_id: 0,
            due: None,
        };
        Ok((listener, new_connections))
    }

    pub fn register(&mut self, registry: &Registry) -> io::Result<()> {
        registry.register(&mut self.listener, Self::TOKEN, Interest::READABLE)
    }

    pub fn handle_event(&mut self, now: Instant) {
        self.due.get_or_insert(now);
    }

    /// Returns whether more callers may be waiting.
    pub fn accept(&mut self, now: Instant) -> bool {
        for _ in 0..ACCEPTS_PER_PASS {
            if self.due.is_none_or(|due| due > now) {
                return false;
            }
            match self.listener.accept() {
                Ok((stream, _)) => self.hand_over(stream),
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.due = None,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!("cannot accept a Redis client: {error}. Check `ulimit -n`");
                    self.due = Some(now + ACCEPT_PAUSE);
                }
            }
        }
        true
    }

    fn hand_over(&mut self, mut stream: TcpStream) {
        let limit = self.shared.cluster.settings.limits.connections;
        let Some(permit) = Permit::take(&self.shared.connections, limit) else {
            // A courtesy: the caller is turned away whether or not it hears why.
            _ = stream.write(b"-ERR max number of clients reached\r\n");
            return;
        };
        self.last_id += 1;
        let id = self.last_id;
        self.threads[id as usize % self.threads.len()].push(NewConnection { id, stream, permit });
    }
}

fn listen(address: &str) -> io::Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    rustix::net::listen(&listener, BACKLOG)?;
    listener.set_nonblocking(true)?;
    Ok(TcpListener::from_std(listener))
}

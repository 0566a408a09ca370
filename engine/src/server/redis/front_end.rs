//! One thread's connections, and the order in which they are served.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant};

use baton_netio::Watch;
use crossbeam::channel::Receiver;
use mio::{Events, Poll, Token};

use super::commands::Client;
use super::connection::{Connection, Next, Resources};
use super::connector::ShardConnector;
use super::listener::{NewConnection, RedisListener};
use super::memory::Memory;
use super::run_queue::RunQueues;
use super::shared::Shared;
use super::socket::Socket;
use crate::runtime::{Backlog, Notifier};
use crate::shard::FrontEnd;

/// After this many connections, or bytes, the thread goes on to its shards.
const PASS_CONNECTIONS: usize = 64;
const PASS_BYTES: usize = 256 << 10;

const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// Notes that the poller has events, so that other passes need not ask it.
struct PollWaker {
    has_events: AtomicBool,
    notifier: Arc<Notifier>,
}

impl Wake for PollWaker {
    fn wake(self: Arc<Self>) {
        self.has_events.store(true, Ordering::Relaxed);
        self.notifier.notify();
    }
}

/// Connections that wait for something, each at most once, in the order that they came.
#[derive(Default)]
struct WaitQueue {
    indexes: VecDeque<usize>,
    is_in: Vec<bool>,
}

impl WaitQueue {
    fn push(&mut self, index: usize) {
        self.is_in.resize(self.is_in.len().max(index + 1), false);
        if !std::mem::replace(&mut self.is_in[index], true) {
            self.indexes.push_back(index);
        }
    }

    fn pop(&mut self) -> Option<usize> {
        (self.indexes.pop_front()).inspect(|&index| self.is_in[index] = false)
    }
}

pub(super) struct RedisFrontEnd {
    shared: Arc<Shared>,
    /// Declared before the poller, so that it is dropped while the descriptor is open.
    watch: Watch<RawFd>,
    poll: Poll,
    events: Events,
    poll_waker: Arc<PollWaker>,
    waker: Waker,
    /// One of the threads accepts for all.
    listener: Option<RedisListener>,
    new_connections: Receiver<NewConnection>,
    connections: Vec<Option<Box<Connection>>>,
    free_indexes: Vec<usize>,
    ready: WaitQueue,
    starved: WaitQueue,
    run_queues: RunQueues,
    memory: Memory,
    swept: Instant,
    is_stopping: bool,
}

impl RedisFrontEnd {
    pub fn new(
        shared: Arc<Shared>,
        connector: ShardConnector,
        notifier: Arc<Notifier>,
        mut listener: Option<RedisListener>,
        new_connections: Receiver<NewConnection>,
    ) -> io::Result<Self> {
        let poll = Poll::new()?;
        (listener.iter_mut()).try_for_each(|listener| listener.register(poll.registry()))?;
        let poll_waker = Arc::new(PollWaker {
            has_events: AtomicBool::new(true),
            notifier,
        });
        Ok(Self {
            run_queues: RunQueues::new(shared.clone(), connector),
            shared,
            watch: Watch::new(poll.as_raw_fd())?,
            poll,
            events: Events::with_capacity(1024),
            waker: poll_waker.clone().into(),
            poll_waker,
            listener,
            new_connections,
            connections: Vec::new(),
            free_indexes: Vec::new(),
            ready: WaitQueue::default(),
            starved: WaitQueue::default(),
            memory: Memory::default(),
            swept: Instant::now(),
            is_stopping: false,
        })
    }

    fn take_events(&mut self, now: Instant) {
        if !self.poll_waker.has_events.swap(false, Ordering::Relaxed) {
            return;
        }
        // After an interruption the events are still there, and the waker is woken again.
        _ = self.poll.poll(&mut self.events, Some(Duration::ZERO));
        for event in &self.events {
            let Token(index) = event.token();
            if let Some(Some(connection)) = self.connections.get_mut(index) {
                connection.handle_event(event);
                self.ready.push(index);
            } else if let Some(listener) = &mut self.listener {
                listener.handle_event(now);
            }
        }
        self.watch.arm(&mut Context::from_waker(&self.waker));
    }

    fn admit(&mut self, NewConnection { id, stream, permit }: NewConnection, now: Instant) {
        let index = self.free_indexes.pop().unwrap_or_else(|| {
            self.connections.push(None);
            self.connections.len() - 1
        });
        let tls = self.shared.tls.as_ref();
        match Socket::new(stream, tls, self.poll.registry(), Token(index)) {
            Ok(socket) => {
                let client = Client::new(id, &self.shared);
                self.connections[index] =
                    Some(Box::new(Connection::new(socket, client, permit, now)));
                self.ready.push(index);
            }
            Err(error) => {
                tracing::debug!("cannot take a Redis client: {error}");
                self.free_indexes.push(index);
            }
        }
    }

    fn serve(&mut self, now: Instant) {
        let mut resources = Resources {
            shared: &self.shared,
            run_queues: &mut self.run_queues,
            memory: &mut self.memory,
            now,
            moved: 0,
        };
        for _ in 0..self.ready.indexes.len().min(PASS_CONNECTIONS) {
            let index = self.ready.pop().expect("they were counted");
            let Some(connection) = &mut self.connections[index] else {
                continue;
            };
            match connection.advance(index, &mut resources) {
                Next::Event => {}
                Next::Soon => self.ready.push(index),
                Next::Memory => self.starved.push(index),
                Next::Never => {
                    let connection = self.connections[index].take().expect("it was just served");
                    connection.close(resources.memory);
                    self.free_indexes.push(index);
                }
            }
            if resources.moved >= PASS_BYTES {
                break;
            }
        }
    }

    fn sweep(&mut self, now: Instant) {
        self.swept = now;
        let is_short = !self.starved.indexes.is_empty();
        for (index, place) in self.connections.iter_mut().enumerate() {
            let must_go =
                |it: &mut Box<Connection>| it.has_lingered(now) || (is_short && it.is_stalled(now));
            if let Some(connection) = place.take_if(must_go) {
                if !connection.is_finished() {
                    tracing::warn!("closed a stalled Redis client whose memory others need");
                }
                connection.close(&mut self.memory);
                self.free_indexes.push(index);
            }
        }
    }

    fn is_finished(&self) -> bool {
        self.connections.iter().flatten().all(|it| it.is_finished())
    }
}

impl FrontEnd for RedisFrontEnd {
    fn pass(&mut self, cx: &mut Context<'_>, now: Instant) -> Backlog {
        self.take_events(now);
        let has_callers = (self.listener.as_mut()).is_some_and(|listener| listener.accept(now));
        while let Ok(new) = self.new_connections.try_recv() {
            if !self.is_stopping {
                self.admit(new, now);
            }
        }
        let age = now - self.shared.started;
        self.run_queues.receive(cx, age, |requester, result| {
            let connection = self.connections[requester.index].as_mut();
            if let Some(connection) = connection.filter(|it| it.id() == requester.id) {
                connection.complete(requester.place, result, now);
                self.ready.push(requester.index);
            }
        });
        let used = self.memory.used();
        self.serve(now);
        self.run_queues.transmit(cx);
        let is_sweep_due = now - self.swept >= SWEEP_INTERVAL;
        if is_sweep_due {
            self.sweep(now);
        }
        if is_sweep_due || self.memory.used() < used {
            std::iter::from_fn(|| self.starved.pop()).for_each(|index| self.ready.push(index));
        }
        if self.is_stopping && self.is_finished() {
            self.run_queues.close(cx);
        }
        Backlog::remains_if(has_callers || !self.ready.indexes.is_empty())
    }

    fn wind_down(&mut self) -> bool {
        if !std::mem::replace(&mut self.is_stopping, true) {
            self.listener = None;
            for (index, connection) in self.connections.iter_mut().enumerate() {
                connection.iter_mut().for_each(|it| it.wind_down());
                self.ready.push(index);
            }
        }
        self.is_finished()
    }
}

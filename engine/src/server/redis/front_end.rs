//! One thread's connections, and the order in which they are served.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;
use std::time::{Duration, Instant};

use baton_client::ClientError;
use baton_netio::{Registration, Timer};
use baton_tuning::ShardId;
use crossbeam::channel::Receiver;
use mio::{Events, Poll, Token};
use slab::Slab;

use super::channel::Channel;
use super::commands::Client;
use super::connection::{Connection, Next, Resources};
use super::connector::ShardConnector;
use super::feed::Feeds;
use super::gatherer::Gatherer;
use super::listener::NewConnection;
use super::mail::{Mail, Mailboxes, Requester};
use super::memory::Memory;
use super::pubsub::{Distributor, Stretch, Subscriptions};
use super::run_queue::RunQueue;
use super::shared::Shared;
use super::socket::Socket;
use super::stall::Stall;
use super::wait_queue::WaitQueue;
use crate::runtime::RunState;
use crate::shard::FrontEnd;

/// After this many connections, or bytes, the thread goes on to its shards.
const PASS_CONNECTIONS: usize = 64;
const PASS_BYTES: usize = 256 << 10;

const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// How many lone commands go first when stalled clients have been closed. They may stall too, so
/// the largest answers of this many must leave room for others.
const LONE_COMMANDS: usize = 3;

const EVENTS_PER_PASS: usize = 1024;

pub(super) struct RedisFrontEnd {
    shared: Arc<Shared>,
    /// Declared before the poller, so that it is dropped while the descriptor is open.
    watch: Registration,
    poll: Poll,
    events: Events,
    timer: Timer,
    new_connections: Receiver<NewConnection>,
    connections: Slab<Box<Connection>>,
    ready: WaitQueue,
    starved: WaitQueue,
    memory: Memory,
    swept: Instant,
    gatherer: Gatherer,
    mail: Mailboxes,
    connector: ShardConnector,
    /// Of this thread's shards. Each is made when it is first needed.
    run_queues: BTreeMap<ShardId, RunQueue>,
    feeds: Feeds,
    distributor: Distributor,
    /// It has halted once it owes its own clients nothing more.
    state: RunState,
}

impl RedisFrontEnd {
    pub fn new(
        shared: Arc<Shared>,
        connector: ShardConnector,
        mail: Mailboxes,
        new_connections: Receiver<NewConnection>,
    ) -> io::Result<Self> {
        let poll = Poll::new()?;
        Ok(Self {
            gatherer: Gatherer::new(shared.cluster.shards),
            feeds: Feeds::new(shared.clone(), connector.clone()),
            distributor: Distributor::new(
                shared.threads[mail.me()].directory.clone(),
                shared.cluster.shards,
            ),
            shared,
            watch: Registration::new(poll.as_raw_fd())?,
            poll,
            events: Events::with_capacity(EVENTS_PER_PASS),
            timer: Timer::new().expect("a shard's thread has a reactor"),
            new_connections,
            connections: Slab::new(),
            ready: WaitQueue::default(),
            starved: WaitQueue::default(),
            memory: Memory::default(),
            swept: Instant::now(),
            mail,
            connector,
            run_queues: BTreeMap::new(),
            state: RunState::Running,
        })
    }

    fn take_events(&mut self, cx: &mut Context<'_>) {
        if !self.watch.take_readable(cx) {
            return;
        }
        let polled = self.poll.poll(&mut self.events, Some(Duration::ZERO));
        if polled.is_err() || self.events.iter().count() == EVENTS_PER_PASS {
            self.watch.repeat();
        }
        for event in &self.events {
            let Token(index) = event.token();
            if let Some(connection) = self.connections.get_mut(index) {
                connection.handle_event(event);
                self.ready.push(index);
            }
        }
    }

    /// Returns whether there is something new to send to a shard.
    fn take_mail(&mut self, now: Instant) -> bool {
        let mut has_work = false;
        while let Some(mail) = self.mail.take() {
            match mail {
                Mail::Run(run, info) => {
                    let shard = info.shard;
                    let new = || {
                        let channel = Channel::new(&self.shared, &self.connector, shard);
                        RunQueue::new(channel, self.shared.session_options().timeout)
                    };
                    let queue = self.run_queues.entry(shard).or_insert_with(new);
                    queue.push(now - self.shared.started, run, info);
                    has_work = true;
                }
                Mail::Ended(info, result) => {
                    self.gatherer.on_ended(&info);
                    let requesters = info.requesters.into_iter();
                    match result {
                        Ok(answers) => (requesters.zip(answers.iter()))
                            .for_each(|(to, answer)| self.deliver(to, answer, now)),
                        Err(error) => requesters.for_each(|to| self.deliver(to, Err(&error), now)),
                    }
                }
                Mail::Subscribed => {
                    self.feeds.start(now - self.shared.started, &self.mail);
                    has_work = true;
                }
                Mail::Events(stretch) => self.distribute(&stretch),
            }
        }
        has_work
    }

    fn deliver(&mut self, to: Requester, result: Result<&[u8], &ClientError>, now: Instant) {
        if let Some(connection) = (self.connections.get_mut(to.index)).filter(|it| it.id() == to.id)
        {
            connection.complete(to, result, now);
            self.ready.push(to.index);
        }
    }

    fn distribute(&mut self, stretch: &Stretch) {
        (self.shared.threads[self.mail.me()].mailed_bytes).fetch_sub(stretch.bytes(), Relaxed);
        self.distributor.distribute(stretch, |index, message| {
            self.connections[index].receive(message);
            self.ready.push(index);
        });
        while self.distributor.holds_too_much()
            && let Some((index, slowest)) =
                (self.connections.iter_mut()).max_by_key(|it| it.1.backlog())
        {
            slowest.overrun();
            self.ready.push(index);
        }
    }

    fn admit(&mut self, NewConnection { id, stream, permit }: NewConnection, now: Instant) {
        let (place, is_encrypted) = (self.connections.vacant_entry(), self.shared.tls.is_some());
        match Socket::new(
            stream,
            is_encrypted,
            self.poll.registry(),
            Token(place.key()),
        ) {
            Ok(socket) => {
                let subscriptions =
                    Subscriptions::new(self.distributor.directory.clone(), place.key());
                let client = Client::new(id, subscriptions, &self.shared);
                self.ready.push(place.key());
                place.insert(Box::new(Connection::new(socket, client, permit, now)));
            }
            Err(error) => tracing::debug!("cannot take a Redis client: {error}"),
        }
    }

    fn serve(&mut self, now: Instant) {
        let mut resources = Resources {
            shared: &self.shared,
            gatherer: &mut self.gatherer,
            mail: &self.mail,
            memory: &mut self.memory,
            waiting: &self.distributor.waiting,
            now,
            moved: 0,
        };
        for _ in 0..self.ready.indexes.len().min(PASS_CONNECTIONS) {
            let index = self.ready.pop().expect("they were counted");
            let Some(connection) = self.connections.get_mut(index) else {
                continue;
            };
            match connection.advance(index, &mut resources) {
                Next::Event => {}
                Next::Soon => self.ready.push(index),
                Next::Memory => self.starved.push(index),
                Next::Never => self.connections.remove(index).release(resources.memory),
            }
            if resources.moved >= PASS_BYTES {
                break;
            }
        }
    }

    /// Closes the connections that have expired, and, if memory is short, those that have stalled.
    /// Returns whether there was any of the latter.
    fn sweep(&mut self, now: Instant) -> bool {
        self.swept = now;
        self.connections.retain(|_, connection| {
            let has_expired = connection.has_expired(now);
            if has_expired {
                connection.release(&mut self.memory);
            }
            !has_expired
        });
        if self.starved.indexes.is_empty() {
            return false;
        }
        let stalled = self.find_stalled(now);
        for &index in &stalled {
            let mut connection = self.connections.remove(index);
            if !connection.is_finished() {
                tracing::warn!("closed a stalled Redis client whose memory others need");
            }
            connection.release(&mut self.memory);
        }
        !stalled.is_empty()
    }

    /// Waiting for memory may be no fault of the client, so as many of those are spared as can
    /// be, starting with those whose requests are the latest.
    fn find_stalled(&mut self, now: Instant) -> Vec<usize> {
        let (mut stalled, mut waiting) = (Vec::new(), Vec::new());
        for (index, connection) in &mut self.connections {
            if connection.write_if_possible(now) {
                self.ready.push(index);
            }
            match connection.stall(now) {
                Some(Stall::Client) => stalled.push(index),
                Some(Stall::Memory) => waiting.push(index),
                None => {}
            }
        }
        waiting.sort_by_key(|&index| Reverse(self.connections[index].last_request()));
        let mut held = 0;
        stalled.extend(waiting.into_iter().filter(|&index| {
            held += self.connections[index].shared_bytes();
            held > Memory::WAITING_BYTES
        }));
        stalled
    }

    /// Those that came with the stalled clients may well stall too, and only giving them memory
    /// would tell. So that a later client does not wait for that, it goes first.
    ///
    /// One that came in the midst of them can stand out only by asking for a single answer.
    fn serve_latest_first(&mut self) {
        let get = |&index: &usize| self.connections.get(index);
        let order = self.ready.indexes.make_contiguous();
        // Those that were served in one pass have one time, and are in the order that they came.
        order.reverse();
        order.sort_by_key(|index| Reverse(get(index).map(|it| it.last_request())));
        for first in 0..LONE_COMMANDS.min(order.len()) {
            let is_lone = |index| get(index).is_some_and(|it| it.awaits_one_answer());
            let found = order[first..].iter().position(is_lone).unwrap_or(0);
            order[first..=first + found].rotate_right(1);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let queues = self.run_queues.values().filter_map(RunQueue::deadline);
        let queues = queues
            .chain(self.gatherer.deadline())
            .chain(self.feeds.deadline())
            .min()
            .map(|age| self.shared.started + age);
        let sweep = (!self.connections.is_empty()).then(|| self.swept + SWEEP_INTERVAL);
        queues.into_iter().chain(sweep).min()
    }

    fn have_all_finished(&self) -> bool {
        self.state == RunState::Halted && self.shared.unfinished_threads.load(Relaxed) == 0
    }
}

impl FrontEnd for RedisFrontEnd {
    fn pass(&mut self, cx: &mut Context<'_>, now: Instant) {
        self.take_events(cx);
        while let Ok(new) = self.new_connections.try_recv() {
            if self.state == RunState::Running {
                self.admit(new, now);
            }
        }
        let (age, used) = (now - self.shared.started, self.memory.used());
        self.gatherer.begin_pass(age);
        (self.run_queues.values_mut()).for_each(|queue| queue.receive(cx, age, &self.mail));
        self.take_mail(now);
        self.serve(now);
        self.gatherer.post(&self.mail);
        self.take_mail(now);
        self.feeds.advance(cx, age, &self.mail);
        (self.run_queues.values_mut()).for_each(|queue| queue.transmit(cx, age, &self.mail));
        let has_work = self.take_mail(now);

        let is_sweep_due = now - self.swept >= SWEEP_INTERVAL;
        let has_closed_stalled = is_sweep_due && self.sweep(now);
        if is_sweep_due || self.memory.used() < used {
            std::iter::from_fn(|| self.starved.pop()).for_each(|index| self.ready.push(index));
        }
        if has_closed_stalled {
            self.serve_latest_first();
        }
        if has_work || !self.ready.indexes.is_empty() {
            cx.waker().wake_by_ref();
        } else if let Some(deadline) = self.deadline() {
            self.timer.wake_by(deadline, cx);
        }
        if self.state == RunState::Stopping && self.connections.iter().all(|it| it.1.is_finished())
        {
            self.state = RunState::Halted;
            self.shared.unfinished_threads.fetch_sub(1, Relaxed);
        }
        if self.have_all_finished() {
            (self.run_queues.values_mut()).for_each(|queue| queue.close(cx));
        }
    }

    fn wind_down(&mut self) -> bool {
        if self.state == RunState::Running {
            self.state = RunState::Stopping;
            for (index, connection) in &mut self.connections {
                connection.wind_down();
                self.ready.push(index);
            }
        }
        self.have_all_finished()
    }
}

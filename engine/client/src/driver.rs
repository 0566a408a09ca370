//! The client's thread, and how callers hand it their requests.
//!
//! The driver's lock is taken before the inbox's, and neither is held in sleep.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::thread;
use std::time::{Duration, Instant};

use baton_transport::Credentials;
use baton_tuning::{Cluster, ShardId};
use mio::{Events, Poll};

use crate::error::{Cause, ClientError};
use crate::inbox::{Inbox, Kind, Pending, Phase, Submission};
use crate::network::Network;
use crate::session::{Completion, Options};
use crate::shard::ShardClient;
use crate::sync::lock;

/// Single calls that could not be sent anyway gather for up to this long. Their
/// timeout starts when they become a run, so it is short.
const GATHER_TIME: Duration = Duration::from_millis(10);

/// What the thread and the callers share.
pub(crate) struct Shared {
    inbox: Mutex<Inbox>,
    driver: Mutex<Driver>,
    waker: Waker,
}

impl Shared {
    pub fn start(
        cluster: &Cluster,
        credentials: Credentials,
        options: &Options,
        queue_bytes: usize,
    ) -> io::Result<Arc<Self>> {
        let (poll, network) = Network::new(cluster, credentials)?;
        let shared = Arc::new(Self {
            inbox: Mutex::new(Inbox::new(cluster.shards, queue_bytes)),
            waker: network.waker.clone(),
            driver: Mutex::new(Driver::new(network, cluster.shards, options)),
        });
        let running = Running(Arc::clone(&shared));
        let builder = thread::Builder::new().name("baton-client".into());
        builder.spawn(move || {
            if let Err(error) = running.0.run(poll) {
                tracing::error!(%error, "the client cannot wait on its sockets, and stops");
            }
        })?;
        Ok(shared)
    }

    /// Lets `push` add to the inbox, and sees to it that the request goes out.
    pub fn submit<R>(
        &self,
        push: impl FnOnce(&mut Inbox) -> Result<R, ClientError>,
    ) -> Result<R, ClientError> {
        let mut inbox = lock(&self.inbox);
        let reply = push(&mut inbox)?;
        let asleep = std::mem::take(&mut inbox.asleep);
        drop(inbox);
        if asleep && !self.send_from_here() {
            self.waker.wake_by_ref();
        }
        Ok(reply)
    }

    /// Lets the thread end, once every request has.
    pub fn close(&self) {
        let mut inbox = lock(&self.inbox);
        if inbox.phase == Phase::Running {
            inbox.phase = Phase::Closing;
        }
        drop(inbox);
        self.waker.wake_by_ref();
    }

    /// Sends a lone request on the caller's thread, which saves it a wake-up, and
    /// says whether the client's thread may sleep on. Requests that have company
    /// are left to that thread, so that they can gather.
    fn send_from_here(&self) -> bool {
        let Ok(mut driver) = self.driver.try_lock() else {
            return false;
        };
        if !driver.clients.iter().all(|client| client.session.is_idle()) {
            return false;
        }
        let now = driver.now();
        driver.transmit(now, &self.inbox);
        let wakes_in_time = (driver.next_turn(now)).is_some_and(|due| driver.wakes_at <= due);
        wakes_in_time && driver.fall_asleep(&self.inbox)
    }

    fn run(&self, mut poll: Poll) -> io::Result<()> {
        let mut events = Events::with_capacity(256);
        let mut completions = Vec::new();
        loop {
            lock(&self.inbox).asleep = false;
            let mut driver = lock(&self.driver);
            driver.turn(&events, &self.inbox, &mut completions);
            // Planned first, so that a caller woken by its reply finds the driver free.
            let sleep = driver.plan(!events.is_empty(), &self.inbox);
            drop(driver);
            self.deliver(&mut completions);
            let Some(sleep) = sleep else {
                return Ok(());
            };
            match poll.poll(&mut events, (sleep < Duration::MAX).then_some(sleep)) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }

    /// Wakers are foreign code, so they run under no lock.
    fn deliver(&self, completions: &mut Vec<Completion<Pending>>) {
        if completions.is_empty() {
            return;
        }
        // Room comes first: a caller may submit again the moment that it has its reply.
        let cost = completions.iter().map(|(pending, _)| pending.cost).sum();
        lock(&self.inbox).release(cost);
        for (pending, result) in completions.drain(..) {
            pending.completer.settle(result);
        }
    }
}

/// Fails what is left when the thread ends, even by a panic in a waker.
struct Running(Arc<Shared>);

impl Drop for Running {
    fn drop(&mut self) {
        let unsent = lock(&self.0.inbox).stop();
        let clients = std::mem::take(&mut lock(&self.0.driver).clients);
        drop(clients);
        for Submission { pending, .. } in unsent {
            let error = ClientError::not_applied(Cause::Closed);
            pending.completer.settle(Err(error));
        }
    }
}

struct Driver {
    origin: Instant,
    network: Network,
    clients: Vec<ShardClient>,
    submissions: Vec<Submission>,
    /// When the calls that are gathering behind a backlog become runs.
    gather_until: Option<Duration>,
    /// When the sleeping thread wakes by itself.
    wakes_at: Duration,
    /// How soon after a request goes out its session may need the thread.
    shortest_timer: Duration,
}

impl Driver {
    fn new(network: Network, shards: u16, options: &Options) -> Self {
        let client = |shard| ShardClient::new(ShardId::new(shard), options);
        Self {
            origin: Instant::now(),
            network,
            clients: (0..shards).map(client).collect(),
            submissions: Vec::new(),
            gather_until: None,
            wakes_at: Duration::MAX,
            shortest_timer: options.patience.min(options.timeout),
        }
    }

    fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    fn turn(&mut self, events: &Events, inbox: &Mutex<Inbox>, done: &mut Vec<Completion<Pending>>) {
        let now = self.now();
        for event in events {
            if let Some(client) = self.clients.get_mut(event.token().0) {
                client.handle_event(event);
            }
        }
        for client in &mut self.clients {
            client.receive(now, &mut self.network);
        }
        self.transmit(now, inbox);
        for client in &mut self.clients {
            done.extend(std::iter::from_fn(|| client.session.poll_completion()));
        }
    }

    fn transmit(&mut self, now: Duration, inbox: &Mutex<Inbox>) {
        self.collect(now, &mut lock(inbox));
        for it in self.submissions.drain(..) {
            let session = &mut self.clients[usize::from(it.shard.get())].session;
            match it.kind {
                Kind::Write => session.write(now, it.run, it.count, it.pending),
                Kind::Read => session.read(now, it.run, it.count, it.pending),
            }
        }
        for client in &mut self.clients {
            client.transmit(now, &mut self.network);
        }
    }

    fn collect(&mut self, now: Duration, inbox: &mut Inbox) {
        let overdue = self.gather_until.take_if(|until| *until <= now).is_some();
        let mut held = false;
        for (client, kind) in kinds(&self.clients) {
            if overdue || !client.is_backed_up(kind) {
                inbox.seal(client.shard, kind);
            }
            held |= inbox.is_gathering(client.shard, kind);
        }
        self.gather_until = held.then(|| self.gather_until.unwrap_or(now + GATHER_TIME));
        inbox.take_runs(&mut self.submissions);
    }

    /// When a turn is needed without an event, if one is.
    fn next_turn(&self, now: Duration) -> Option<Duration> {
        if self.clients.iter().any(ShardClient::is_readable) {
            return Some(now);
        }
        let timeouts = self.clients.iter().map(|it| it.session.poll_timeout());
        timeouts.chain([self.gather_until]).flatten().min()
    }

    /// Leaves it to the next caller to wake the thread, unless there is work already.
    fn fall_asleep(&self, inbox: &Mutex<Inbox>) -> bool {
        let mut inbox = lock(inbox);
        let can_go = |(client, kind): (&ShardClient, Kind)| {
            !client.is_backed_up(kind) && inbox.is_gathering(client.shard, kind)
        };
        let unblocked = self.gather_until.is_some() && kinds(&self.clients).any(can_go);
        inbox.asleep = !(unblocked || inbox.has_new);
        inbox.asleep
    }

    /// How long the thread may sleep, or `None` if it is to end.
    fn plan(&mut self, active: bool, inbox: &Mutex<Inbox>) -> Option<Duration> {
        let now = self.now();
        // While the client is in use, the thread wakes often enough to cover
        // the timers of requests that callers send by themselves.
        let cover = active.then(|| now.saturating_add(self.shortest_timer));
        let wakes_at = self.next_turn(now).into_iter().chain(cover).min();
        self.wakes_at = wakes_at.unwrap_or(Duration::MAX);
        // Read first: no call follows the last handle, so what comes next sees them all.
        let closing = lock(inbox).phase == Phase::Closing;
        if self.wakes_at <= now || !self.fall_asleep(inbox) {
            return Some(Duration::ZERO);
        }
        if closing && self.clients.iter().all(|client| client.session.is_idle()) {
            self.clients.iter_mut().for_each(ShardClient::close);
            return None;
        }
        Some(wakes_at.map_or(Duration::MAX, |at| at - now))
    }
}

fn kinds(clients: &[ShardClient]) -> impl Iterator<Item = (&ShardClient, Kind)> {
    let both = |client| Kind::ALL.map(|kind| (client, kind));
    clients.iter().flat_map(both)
}

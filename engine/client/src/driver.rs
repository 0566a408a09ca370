//! The sessions of all shards, and when they next need a turn. Its lock is taken before the inbox's.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use baton_tuning::ShardId;
use mio::Events;

use crate::inbox::{Inbox, Kind, Pending, Phase, Submission};
use crate::network::Network;
use crate::session::{Completion, Options, shortest_timer};
use crate::shard::ShardClient;
use crate::sync::lock;

/// Single calls that could not be sent anyway gather for up to this long. Their
/// timeout starts when they become a run, so it is short.
const GATHER_TIME: Duration = Duration::from_millis(10);

/// What the thread does after a turn.
#[derive(Clone, Copy)]
pub(crate) enum Plan {
    /// It waits for an event, for at most this long.
    Sleep(Duration),
    /// The same, with nothing under way and no group expected.
    Rest(Duration),
    End,
}

pub(crate) struct Driver {
    origin: Instant,
    network: Network,
    pub clients: Vec<ShardClient>,
    submissions: Vec<Submission>,
    /// When the calls that are gathering behind a backlog become runs.
    gather_until: Option<Duration>,
    /// When the sleeping thread wakes by itself.
    wakes_at: Duration,
    /// How soon after a request goes out its session may need the thread.
    pub shortest_timer: Duration,
}

impl Driver {
    pub fn new(network: Network, shards: u16, options: &Options) -> Self {
        let client = |shard| ShardClient::new(ShardId::new(shard), options);
        Self {
            origin: Instant::now(),
            network,
            clients: (0..shards).map(client).collect(),
            submissions: Vec::new(),
            gather_until: None,
            wakes_at: Duration::MAX,
            shortest_timer: shortest_timer(options),
        }
    }

    fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    pub fn is_idle(&self) -> bool {
        self.clients.iter().all(|client| client.session.is_idle())
    }

    /// Sends what is in the inbox if nothing else is under way, and says whether the thread may
    /// sleep on. Requests that have company are left to that thread, so that they can gather.
    pub fn send_alone(&mut self, inbox: &Mutex<Inbox>) -> bool {
        if !self.is_idle() {
            return false;
        }
        let now = self.now();
        self.transmit(now, inbox);
        let wakes_in_time = (self.next_turn(now)).is_some_and(|due| self.wakes_at <= due);
        let inbox = &mut lock(inbox);
        wakes_in_time && !inbox.has_unwatched_group() && self.fall_asleep(inbox)
    }

    pub fn turn(
        &mut self,
        events: &Events,
        inbox: &Mutex<Inbox>,
        done: &mut Vec<Completion<Pending>>,
    ) {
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
        let first = done.len();
        for client in &mut self.clients {
            done.extend(std::iter::from_fn(|| client.session.poll_completion()));
        }
        // Room comes first: a caller may submit again the moment that it has its reply.
        let mut inbox = lock(inbox);
        (done[first..].iter()).for_each(|(pending, _)| inbox.on_completed(now, pending));
    }

    fn transmit(&mut self, now: Duration, inbox: &Mutex<Inbox>) {
        self.collect(now, &mut lock(inbox));
        for it in self.submissions.drain(..) {
            let session = &mut self.clients[usize::from(it.pending.shard.get())].session;
            it.pending.completer.on_released();
            match (it.pending.kind, it.pending.at_least) {
                (Kind::Write, _) => session.write(now, it.run, it.count, it.pending),
                (Kind::Read, None) => session.read(now, it.run, it.count, it.pending),
                (Kind::Read, Some(at)) => {
                    session.read_locally(now, it.run, it.count, at, it.pending)
                }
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
            if kind == Kind::Write {
                inbox.release_writes(client.shard, now);
            }
            if inbox.is_gathering(client.shard, kind) && (overdue || !client.is_backed_up(kind)) {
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
    fn fall_asleep(&self, inbox: &mut Inbox) -> bool {
        let can_go = |(client, kind): (&ShardClient, Kind)| {
            !client.is_backed_up(kind) && inbox.is_gathering(client.shard, kind)
        };
        let unblocked = self.gather_until.is_some() && kinds(&self.clients).any(can_go);
        inbox.asleep = !(unblocked || inbox.has_new);
        inbox.asleep
    }

    pub fn plan(&mut self, active: bool, inbox: &Mutex<Inbox>) -> Plan {
        let now = self.now();
        // While the client is in use, the thread wakes often enough to cover
        // the timers of requests that callers send by themselves.
        let cover = active.then(|| now.saturating_add(self.shortest_timer));
        let next_turn = self.next_turn(now);
        let mut inbox = lock(inbox);
        let group_due = inbox.watch_groups(now);
        let wakes_at = [next_turn, cover, group_due].into_iter().flatten().min();
        self.wakes_at = wakes_at.unwrap_or(Duration::MAX);
        if self.wakes_at <= now || !self.fall_asleep(&mut inbox) {
            return Plan::Sleep(Duration::ZERO);
        }
        let is_last = inbox.phase == Phase::Closing && !inbox.is_grouping();
        drop(inbox);
        let sleep = wakes_at.map_or(Duration::MAX, |at| at - now);
        match self.is_idle() {
            true if is_last => {
                self.clients.iter_mut().for_each(ShardClient::close);
                Plan::End
            }
            true if group_due.is_none() => Plan::Rest(sleep),
            _ => Plan::Sleep(sleep),
        }
    }
}

fn kinds(clients: &[ShardClient]) -> impl Iterator<Item = (&ShardClient, Kind)> {
    let both = |client| Kind::ALL.map(|kind| (client, kind));
    clients.iter().flat_map(both)
}

//! Reads that this node has taken from its clients. It asks the coordinator
//! how far it must have applied, and then answers from its own state. A local read names
//! that slot itself.

use std::collections::VecDeque;
use std::time::Duration;

use super::clients::Clients;
use crate::apply::{Applier, Fault, QUERY_SLICE_BYTES, ReadKey, Task};
use crate::consensus::{Clock, Election};
use crate::effects::{Effect, Outbox, Retry};
use crate::protocol::entry::RequestId;
use crate::protocol::{ClientId, IndexAsk, Message, ReadId, Response, Run};
use crate::types::{Epoch, Membership, Moment, Slot, Timestamp};

/// For how many election timeouts a local read waits for its slot.
const LOCAL_TIMEOUTS: u32 = 5;

/// What a read must see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// Every acknowledged write. It may come with a deadline of the state machine that has passed.
    Latest {
        overdue: Option<Timestamp>,
    },
    AtLeast(Slot),
}

#[derive(Debug)]
struct Read {
    key: ReadKey,
    client: ClientId,
    id: ReadId,
    queries: Run,
    /// The first ask sent after it arrived. Only that one or a later can vouch for it.
    first_ask: RequestId,
    index: Option<Slot>,
    freshness: Freshness,
    arrived: Moment,
}

impl Read {
    fn is_local(&self) -> bool {
        matches!(self.freshness, Freshness::AtLeast(_))
    }

    /// Whether it waits for the replicated time to move on from `time`.
    fn awaits_time(&self, time: Timestamp) -> bool {
        matches!(self.freshness, Freshness::Latest { overdue } if overdue > Some(time))
    }

    fn index(&self) -> Option<Slot> {
        match self.freshness {
            Freshness::Latest { .. } => self.index,
            Freshness::AtLeast(slot) => Some(slot),
        }
    }

    fn weight(&self) -> usize {
        128 + self.queries.as_bytes().len()
    }
}

#[derive(Debug)]
pub(crate) struct Reads {
    /// In the order of their keys.
    queue: VecDeque<Read>,
    next_key: ReadKey,
    weight: usize,
    /// Whether the state machine has some. It gets one slice at a time, which bounds the replies.
    is_answering: bool,
    /// The id of the next ask.
    next: RequestId,
    /// Answers to asks before this one are from another route, or another process.
    valid_from: RequestId,
    must_ask: bool,
    retry: Retry,
    /// How long a read waits for the log to reach a deadline. That is no matter of
    /// linearizability, and must end if the coordinator's clock disagrees.
    most_delay: Duration,
    local_patience: Duration,
}

impl Reads {
    pub fn new(first: RequestId, timeout: Duration, now: Moment) -> Self {
        Self {
            queue: VecDeque::new(),
            next_key: ReadKey::default(),
            weight: 0,
            is_answering: false,
            next: first,
            valid_from: first,
            must_ask: false,
            retry: Retry::new(timeout, now),
            most_delay: timeout / 2,
            local_patience: LOCAL_TIMEOUTS * timeout,
        }
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.queue.iter().map(|read| read.client)
    }

    /// The clients of those that have been here for `time`.
    pub fn waiting_for(&self, time: Duration, now: Moment) -> impl Iterator<Item = ClientId> {
        let old = self
            .queue
            .iter()
            .take_while(move |it| now - it.arrived >= time);
        old.map(|read| read.client)
    }

    pub fn admit(
        &mut self,
        client: ClientId,
        id: ReadId,
        queries: Run,
        freshness: Freshness,
        now: Moment,
    ) {
        if self.queue.is_empty() {
            self.retry.reset(now);
        }
        self.next_key.0 += 1;
        let read = Read {
            key: self.next_key,
            client,
            id,
            queries,
            first_ask: self.next,
            index: None,
            freshness,
            arrived: now,
        };
        self.weight += read.weight();
        self.must_ask |= !read.is_local();
        self.queue.push_back(read);
    }

    /// Asks anew: the old coordinator's index may name slots that the new one
    /// has no reason to fill.
    pub fn start_over(&mut self, now: Moment) {
        self.valid_from = self.next;
        self.must_ask = !self.queue.is_empty();
        self.retry.reset(now);
    }

    /// An epoch has ended. Its quorums knew nothing of the next one's writes.
    pub fn on_epoch(&mut self, now: Moment) {
        self.queue.iter_mut().for_each(|read| read.index = None);
        self.start_over(now);
    }

    /// Drops those of the clients that are gone.
    pub fn keep_only(&mut self, clients: &Clients) {
        self.queue.retain(|read| clients.contains(read.client));
        self.weight = self.queue.iter().map(Read::weight).sum();
    }

    /// The clients whose local reads have waited long for a slot, as for one that never comes.
    pub fn disappointed(&self, applied: Slot, out: &mut Outbox) -> Vec<ClientId> {
        let waiting = (self.queue.iter()).filter(|it| it.is_local() && it.index() > Some(applied));
        let late = waiting.take_while(|it| out.is_due(it.arrived + self.local_patience));
        late.map(|read| read.client).collect()
    }

    /// Whether a read waits for the replicated time to move on from `time`.
    pub fn awaits_time(&self, time: Timestamp) -> bool {
        self.queue.iter().any(|read| read.awaits_time(time))
    }

    pub fn ask_index(&mut self, election: &Election, out: &mut Outbox) {
        self.must_ask |= !self.queue.is_empty() && self.retry.fires(out);
        if let Some(route) = election.route()
            && std::mem::take(&mut self.must_ask)
        {
            let (origin, id) = (out.me(), self.next);
            let ask = IndexAsk { origin, id };
            self.next = id.next();
            route.send(|hop| Message::AskIndex { hop, ask }, out);
        }
    }

    /// Takes the coordinator's answer, or passes it on to the node that asked.
    pub fn on_index(
        &mut self,
        epoch: Epoch,
        ask: IndexAsk,
        index: Slot,
        members: Membership,
        out: &mut Outbox,
    ) {
        if epoch != members.epoch || !members.all().contains(ask.origin) {
            return;
        }
        if ask.origin != out.me() {
            out.send_to(ask.origin, Message::Index { epoch, ask, index });
        } else if (self.valid_from..self.next).contains(&ask.id) {
            for read in self
                .queue
                .iter_mut()
                .take_while(|it| it.first_ask <= ask.id)
            {
                read.index = Some(read.index.map_or(index, |old| old.min(index)));
            }
        }
    }

    /// Gives the state machine one slice of the reads whose index it has been given.
    pub fn submit(
        &mut self,
        applier: &mut Applier,
        clients: &Clients,
        clock: &Clock,
        out: &mut Outbox,
    ) {
        if self.queue.is_empty() || self.is_answering {
            return;
        }
        let (mut reads, mut bytes) = (Vec::new(), 0);
        self.queue.retain(|read| {
            if !clients.contains(read.client) {
                self.weight -= read.weight();
                return false;
            }
            let is_early =
                read.awaits_time(applier.time()) && !out.is_due(read.arrived + self.most_delay);
            let is_due = read.index().is_some_and(|index| index <= applier.handed()) && !is_early;
            if is_due && bytes < QUERY_SLICE_BYTES && !clients.is_congested(read.client) {
                bytes += read.weight();
                reads.push((read.key, read.queries.clone()));
            }
            true
        });
        if !reads.is_empty() {
            self.is_answering = true;
            let present = clock.read(out);
            applier.submit(Task::Query { present, reads });
        }
    }

    pub fn on_answered(
        &mut self,
        answers: Vec<(ReadKey, Result<Run, Fault>)>,
        clients: &Clients,
        out: &mut Outbox,
    ) {
        self.is_answering = false;
        let (mut answers, mut bytes) = (answers.into_iter().peekable(), 0);
        self.queue.retain(|read| {
            while answers.next_if(|it| it.0 < read.key).is_some() {}
            let Some((_, replies)) = answers.next_if(|it| it.0 == read.key) else {
                return true;
            };
            self.weight -= read.weight();
            bytes += read.weight() + replies.as_ref().map_or(0, |it| it.as_bytes().len());
            if !read.is_local() {
                self.retry.reset(out.now());
            }
            let id = read.id;
            let response = replies.map_or_else(
                |fault| {
                    out.push(Effect::QueryFailed(fault));
                    Response::Unanswerable { id }
                },
                |replies| Response::Answered { id, replies },
            );
            if clients.contains(read.client) {
                out.respond(read.client, response);
            }
            false
        });
        if bytes >= QUERY_SLICE_BYTES {
            out.wake_now();
        }
    }
}

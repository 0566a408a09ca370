//! Reads that this node has taken from its clients. It asks the coordinator
//! how far it must have applied, and then answers from its own state.

use std::collections::VecDeque;
use std::time::Duration;

use super::clients::Clients;
use crate::apply::Applier;
use crate::consensus::{Clock, Election};
use crate::effects::{Outbox, Retry};
use crate::protocol::entry::RequestId;
use crate::protocol::{ClientId, IndexAsk, Message, ReadId, Response, Run};
use crate::types::{Epoch, Membership, Moment, Slot, Timestamp};

/// Bytes of queries and replies in one slice of answering.
const SLICE_BYTES: usize = 128 << 10;

#[derive(Debug)]
struct Read {
    client: ClientId,
    id: ReadId,
    queries: Run,
    /// The first ask sent after it arrived. Only that one or a later can vouch for it.
    first_ask: RequestId,
    index: Option<Slot>,
    /// A deadline of the state machine that had passed when it arrived.
    overdue: Option<Timestamp>,
    arrived: Moment,
}

impl Read {
    fn weight(&self) -> usize {
        128 + self.queries.as_bytes().len()
    }
}

#[derive(Debug)]
pub(crate) struct Reads {
    queue: VecDeque<Read>,
    weight: usize,
    /// The id of the next ask.
    next: RequestId,
    /// Answers to asks before this one are from another route, or another process.
    valid_from: RequestId,
    must_ask: bool,
    retry: Retry,
    /// How long a read waits for the log to reach a deadline. That is no matter of
    /// linearizability, and must end if the coordinator's clock disagrees.
    most_delay: Duration,
}

impl Reads {
    pub fn new(first: RequestId, timeout: Duration, now: Moment) -> Self {
        Self {
            queue: VecDeque::new(),
            weight: 0,
            next: first,
            valid_from: first,
            must_ask: false,
            retry: Retry::new(timeout, now),
            most_delay: timeout / 2,
        }
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.queue.iter().map(|read| read.client)
    }

    pub fn admit(
        &mut self,
        client: ClientId,
        id: ReadId,
        queries: Run,
        overdue: Option<Timestamp>,
        now: Moment,
    ) {
        if self.queue.is_empty() {
            self.retry.reset(now);
        }
        let read = Read {
            client,
            id,
            queries,
            first_ask: self.next,
            index: None,
            overdue,
            arrived: now,
        };
        self.weight += read.weight();
        self.queue.push_back(read);
        self.must_ask = true;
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

    pub fn clear(&mut self) {
        self.queue.clear();
        self.weight = 0;
    }

    /// Whether a read waits for the replicated time to move on from `time`.
    pub fn awaits_time(&self, time: Timestamp) -> bool {
        self.queue.iter().any(|read| read.overdue > Some(time))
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

    /// Answers one slice of the reads whose index has been applied.
    pub fn answer(
        &mut self,
        applier: &mut Applier,
        clients: &Clients,
        clock: &Clock,
        out: &mut Outbox,
    ) {
        if self.queue.is_empty() {
            return;
        }
        let (present, mut bytes) = (clock.read(out), 0);
        self.queue.retain(|read| {
            if clients.contains(read.client) {
                let is_early = read.overdue > Some(applier.time())
                    && !out.is_due(read.arrived + self.most_delay);
                let is_due =
                    read.index.is_some_and(|index| index <= applier.applied()) && !is_early;
                if !is_due || bytes >= SLICE_BYTES || clients.is_congested(read.client) {
                    return true;
                }
                let (id, replies) = (read.id, applier.query(present, read.queries.iter()));
                bytes += read.weight() + replies.as_bytes().len();
                out.respond(read.client, Response::Answered { id, replies });
                self.retry.reset(out.now());
            }
            self.weight -= read.weight();
            false
        });
        if bytes >= SLICE_BYTES {
            out.wake_now();
        }
    }
}

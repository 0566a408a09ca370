//! Reads that this node has taken from its clients. It asks the coordinator
//! how far it must have applied, and then answers from its own state.

use std::collections::VecDeque;
use std::time::Duration;

use super::entry::Ticket;
use super::message::IndexAsk;
use super::{Backlog, ClientId, Host, Message, Replica};
use crate::paxos::{Epoch, Moment, NodeSet, Retry};
use crate::protocol::{ReadId, Response, Run};
use crate::{Slot, Timestamp};

/// Bytes of queries and replies in one slice of answering.
const SLICE_BYTES: usize = 128 << 10;

#[derive(Debug)]
struct Read {
    client: ClientId,
    id: ReadId,
    queries: Run,
    /// The first ask sent after it arrived. Only that one or a later can vouch for it.
    ticket: Ticket,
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
pub(super) struct Reads {
    queue: VecDeque<Read>,
    weight: usize,
    /// The ticket of the next ask.
    next: Ticket,
    /// Answers to asks before this one are from another route, or another process.
    valid_from: Ticket,
    must_ask: bool,
    retry: Retry,
}

impl Reads {
    pub fn new(first: Ticket, patience: Duration, now: Moment) -> Self {
        Self {
            queue: VecDeque::new(),
            weight: 0,
            next: first,
            valid_from: first,
            must_ask: false,
            retry: Retry::new(patience, now),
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
            ticket: self.next,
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
    pub fn void_indexes(&mut self, now: Moment) {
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
}

impl Replica {
    pub(super) fn ask_read_index(&mut self, host: &mut dyn Host) {
        let reads = &mut self.reads;
        reads.must_ask |= !reads.queue.is_empty() && reads.retry.fires(host.now());
        if let Some(route) = self.route
            && std::mem::take(&mut reads.must_ask)
        {
            let ask = IndexAsk {
                origin: self.config.me,
                ticket: reads.next,
            };
            reads.next = reads.next.next();
            self.send_to_coordinator(host, route, |hop| Message::AskIndex { hop, ask });
        }
    }

    pub(super) fn on_index(
        &mut self,
        host: &mut dyn Host,
        epoch: Epoch,
        ask: IndexAsk,
        index: Slot,
    ) {
        if epoch != self.members.epoch {
            return;
        }
        if ask.origin != self.config.me {
            if self.members.all().contains(ask.origin) {
                self.send(
                    host,
                    NodeSet::of(ask.origin),
                    Message::Index { epoch, ask, index },
                );
            }
        } else if (self.reads.valid_from..self.reads.next).contains(&ask.ticket) {
            let covered = self
                .reads
                .queue
                .iter_mut()
                .take_while(|read| read.ticket <= ask.ticket);
            covered
                .for_each(|read| read.index = Some(read.index.map_or(index, |old| old.min(index))));
        }
    }

    pub(super) fn answer_reads(&mut self, host: &mut dyn Host) -> Backlog {
        if self.reads.queue.is_empty() {
            return Backlog::Cleared;
        }
        let (applied, now, present) = (self.log.applied(), host.now(), self.clock.read(host));
        // Waiting for the log to reach a deadline is a courtesy, not a matter of
        // linearizability, and ends if the coordinator's clock disagrees.
        let courtesy = self.config.patience();
        let reads = &mut self.reads;
        let mut bytes = 0;
        reads.queue.retain(|read| {
            if self.clients.contains(read.client) {
                let is_early =
                    read.overdue > Some(self.state.time()) && now - read.arrived < courtesy;
                let is_due = read.index.is_some_and(|index| index <= applied) && !is_early;
                if !is_due || bytes >= SLICE_BYTES || host.is_congested(read.client) {
                    return true;
                }
                let replies = self.state.query(applied, present, read.queries.iter());
                bytes += read.weight() + replies.as_bytes().len();
                host.respond(
                    read.client,
                    Response::Answered {
                        id: read.id,
                        replies,
                    },
                );
                reads.retry.reset(now);
            }
            reads.weight -= read.weight();
            false
        });
        if bytes >= SLICE_BYTES {
            Backlog::Remains
        } else {
            Backlog::Cleared
        }
    }
}

//! The real world, as a replica sees it.

use std::time::{Duration, Instant, SystemTime};

use baton_core::paxos::{Batch, Moment, NodeSet};
use baton_core::protocol::{Configuration, Response};
use baton_core::replica::{ClientId, Host, Job, Message, Notice, Record};
use baton_core::{Slot, Timestamp};
use baton_tuning::ShardId;
use baton_wal::{Position, Wal};

use super::clients::Clients;
use super::logging;
use super::metrics::MetricsRecorder;
use crate::runtime::Links;
use crate::runtime::spsc::Sender;

pub(super) struct ShardHost {
    pub shard: ShardId,
    pub wal: Wal,
    pub links: Links<Message>,
    pub clients: Clients,
    pub jobs: Sender<Job>,
    pub started: Instant,
    /// When the current pass began.
    pub now: Instant,
    pub last_append: Instant,
    pub longest_turn: Duration,
    pub recorder: MetricsRecorder,
}

impl Host for ShardHost {
    fn now(&self) -> Moment {
        Moment(self.now - self.started)
    }

    fn time_in_turn(&mut self) -> Duration {
        self.now.elapsed()
    }

    fn wall_clock(&self) -> Timestamp {
        SystemTime::now().into()
    }

    fn append(&mut self, record: &Record) -> Position {
        self.last_append = self.now;
        if let Record::Vote(vote) = record {
            self.recorder.on_vote(vote.slot, self.now);
        }
        let (head, batch) = record.encode();
        self.wal.append(&[&head, batch])
    }

    fn release(&mut self, before: Position) {
        self.wal.release(before);
    }

    fn send(&mut self, to: NodeSet, message: &Message) {
        self.links.send(to, message);
    }

    fn regroup(&mut self, configuration: &Configuration) {
        self.links.set_members(&configuration.members);
    }

    fn respond(&mut self, client: ClientId, mut response: Response) {
        if let Response::Status(status) = &mut response {
            status.longest_turn = self.longest_turn;
        }
        self.clients.respond(client, &response, self.now);
    }

    fn is_congested(&self, client: ClientId) -> bool {
        self.clients.is_congested(client)
    }

    fn submit(&mut self, job: Job) {
        self.jobs.send(job);
    }

    fn witness(&mut self, slot: Slot, batch: &Batch) {
        self.recorder.on_apply(slot, batch, self.now);
    }

    fn notice(&mut self, notice: Notice) {
        logging::log(self.shard, notice);
    }
}

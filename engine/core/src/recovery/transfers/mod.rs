//! The decisions of the recovery core: moving log and snapshots between nodes,
//! and scrubbing,
//! for all shards, under one byte budget. Pure, like the replica.

mod bucket;
mod fetching;
mod io;
mod scrubbing;
mod serving;

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use baton_tuning::{Budget, NodeId, Settings, ShardId};

use self::bucket::Bucket;
use self::fetching::Fetch;
use self::io::read_value;
pub use self::io::{Scrubbed, TransferIo, Unreadable};
use self::scrubbing::Scrubbing;
use self::serving::{Serving, Subject};
use crate::apply::Received;
use crate::effects::{Job, Report};
use crate::protocol::TransferMessage;
use crate::types::{Moment, SnapshotId};

#[derive(Clone, Debug)]
pub struct TransferSettings {
    pub budget: Budget,
    pub scrub_rate: Budget,
    /// The bytes asked for at a time.
    pub chunk: RangeInclusive<u32>,
    /// How long a donor may take to answer.
    pub timeout: Duration,
}

impl TransferSettings {
    pub fn new(settings: &Settings) -> Self {
        let most = (settings.log.cache_bytes / 4).clamp(1, 2 << 20) as u32;
        Self {
            budget: settings.recovery.budget,
            scrub_rate: settings.healing.scrub_rate,
            chunk: most.min(16 << 10)..=most,
            timeout: 5 * settings.election.timeout,
        }
    }
}

#[derive(Debug)]
pub struct Transfers {
    bucket: Bucket,
    timeout: Duration,
    fetches: BTreeMap<ShardId, Fetch>,
    serving: Serving,
    scrubbing: Scrubbing,
    /// The shards with a snapshot to write. It is the first one's turn.
    writers: VecDeque<ShardId>,
}

impl Transfers {
    pub fn new(settings: TransferSettings, now: Moment) -> Self {
        let TransferSettings {
            budget, timeout, ..
        } = settings;
        Self {
            scrubbing: Scrubbing::new(settings.scrub_rate, budget, timeout, now),
            bucket: Bucket::new(budget, settings.chunk, now),
            timeout,
            fetches: BTreeMap::new(),
            serving: Serving::default(),
            writers: VecDeque::new(),
        }
    }

    pub fn set_budget(&mut self, budget: Budget) {
        self.bucket.set_budget(budget);
        self.scrubbing.set_budget(budget);
    }

    fn fetch(&mut self, shard: ShardId) -> &mut Fetch {
        let new = || Fetch::new(shard, self.timeout);
        self.fetches.entry(shard).or_insert_with(new)
    }

    pub fn on_job(&mut self, io: &mut dyn TransferIo, shard: ShardId, job: Job) {
        match job {
            Job::Want(want) => self.fetch(shard).on_want(io, want),
            Job::Serve { to, holdings, pace } => {
                self.serving.queue(shard, to, Subject::Log(holdings, pace))
            }
            Job::Load(records) => {
                let read = |(slot, at)| Some((slot, read_value(io, shard, slot, at)?));
                let batches = records.into_iter().filter_map(read).collect();
                io.report(shard, Report::Loaded(batches));
            }
            Job::AwaitWriter => {
                self.writers.push_back(shard);
                if self.writers.len() == 1 {
                    io.report(shard, Report::WriterFree);
                }
            }
            Job::WriteSnapshot { slot, state } => io.write_snapshot(shard, slot, state),
            Job::YieldWriter => self.on_written(io, shard, None),
            Job::RemoveSnapshot(id) => io.remove_snapshot(shard, id),
            Job::Reconfigure(configuration) => io.reconfigure(shard, configuration),
            Job::SetBudget(budget) => self.set_budget(budget),
            Job::Scrub(scrub) => self.scrubbing.queue(shard, scrub),
            Job::Share(sharing) => self.serving.share(io, shard, sharing),
            Job::Discard(state) => io.discard(state),
        }
    }

    pub fn on_message(&mut self, io: &mut dyn TransferIo, from: NodeId, message: TransferMessage) {
        if let Some(shard) = message.shard() {
            let pace = self.fetch(shard).pace();
            self.bucket.charge(pace, message.budgeted_bytes());
        }
        match message {
            TransferMessage::Ping => {}
            TransferMessage::AskLog(shard, ask) => {
                io.report(shard, Report::Asked { by: from, ask })
            }
            TransferMessage::Log(shard, holdings) => {
                io.report(shard, Report::Fetched { from, holdings })
            }
            TransferMessage::AskSnapshot(shard, ask) => {
                self.serving.queue(shard, from, Subject::Snapshot(ask))
            }
            TransferMessage::Chunk(shard, chunk) => self.fetch(shard).on_chunk(io, from, chunk),
            TransferMessage::NotYet(shard) => self.fetch(shard).on_not_yet(io, from),
        }
    }

    /// A connection to `peer` has opened. A request made before may be lost.
    pub fn on_connect(&mut self, peer: NodeId) {
        (self.fetches.values_mut()).for_each(|fetch| fetch.on_connect(peer));
    }

    /// Ends [`TransferIo::write_snapshot`], with the snapshot or, if it failed, without.
    pub fn on_written(&mut self, io: &mut dyn TransferIo, shard: ShardId, id: Option<SnapshotId>) {
        assert_eq!(
            self.writers.pop_front(),
            Some(shard),
            "snapshots take turns"
        );
        io.report(shard, Report::SnapshotWritten(id));
        if let Some(&next) = self.writers.front() {
            io.report(next, Report::WriterFree);
        }
    }

    /// Ends [`TransferIo::restore_snapshot`], with the state or, if it failed, without.
    pub fn on_restored(
        &mut self,
        io: &mut dyn TransferIo,
        shard: ShardId,
        restored: Option<(SnapshotId, Received)>,
    ) {
        self.fetch(shard).on_restored(io, restored);
    }

    /// Whether nothing waits for the budget, or for a timeout.
    pub fn is_idle(&self, now: Moment) -> bool {
        let is_any_fetching = !self.fetches.values().all(Fetch::is_idle);
        self.serving.is_idle() && !is_any_fetching && !self.scrubbing.has_work(now)
    }

    /// Does what is due. To be called after events, and every few milliseconds.
    pub fn poll(&mut self, io: &mut dyn TransferIo) {
        self.bucket.refill(io.now());
        (self.fetches.values_mut()).for_each(|fetch| fetch.poll(io, &self.bucket));
        self.serving.poll(io, &mut self.bucket, self.timeout);
        if self.bucket.take_use() {
            self.scrubbing.give_way(io.now());
        }
        self.scrubbing.poll(io);
    }
}

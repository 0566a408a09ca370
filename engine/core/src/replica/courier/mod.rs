//! The decisions of the recovery core: moving log and snapshots between nodes,
//! for all shards, under one byte budget. Pure, like the replica.

mod bucket;
mod fetching;
mod parcel;
mod serving;

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use baton_codec::Blob;
use baton_tuning::{Budget, NodeId, Settings, ShardId};
use baton_wal::Position;

use self::bucket::Bucket;
use self::fetching::Fetch;
pub use self::parcel::{
    Chunk, Job, LogAsk, Pace, Partial, Report, SnapshotAsk, TransferMessage, Want,
};
use self::serving::{Order, Pin};
use super::{FrozenState, State};
use crate::Slot;
use crate::paxos::{Batch, Holdings, Moment};
use crate::protocol::Configuration;
use crate::units::SnapshotId;

/// A snapshot file could not be read. The depot has said why.
#[derive(Clone, Copy, Debug)]
pub struct Unreadable;

/// The courier's view of the world. Its disk calls may block.
pub trait Depot {
    fn now(&self) -> Moment;

    /// Sends to a peer's courier. It may be lost, repeated or overtaken.
    fn send(&mut self, to: NodeId, parcel: &TransferMessage);

    fn regroup(&mut self, shard: ShardId, lineup: Configuration);

    /// Tells one of this node's replicas. Reports arrive, in order.
    fn report(&mut self, shard: ShardId, report: Report);

    /// The batch of a durable record, unless the record has been released.
    fn read_batch(&mut self, shard: ShardId, at: Position) -> Option<Batch>;

    /// Opens the newest snapshot for `peer`, in place of the one open for it.
    /// It stays readable when a newer one replaces it.
    fn open_snapshot(
        &mut self,
        shard: ShardId,
        peer: NodeId,
    ) -> Result<Option<SnapshotId>, Unreadable>;
    fn read_snapshot(
        &mut self,
        shard: ShardId,
        peer: NodeId,
        offset: u64,
        most_bytes: usize,
    ) -> Result<Blob, Unreadable>;
    fn close_snapshot(&mut self, shard: ShardId, peer: NodeId);

    /// Adds to the snapshot being received, or begins it anew at offset 0.
    /// Returns whether that worked.
    fn receive_snapshot(
        &mut self,
        shard: ShardId,
        id: SnapshotId,
        offset: u64,
        data: &[u8],
    ) -> bool;
    fn abandon_snapshot(&mut self, shard: ShardId);

    /// Starts checking, publishing and restoring the snapshot received, and
    /// later calls [`Transfers::on_restored`].
    fn restore_snapshot(&mut self, shard: ShardId);

    /// Starts writing a snapshot, and later reports [`Report::SnapshotWritten`].
    fn write_snapshot(&mut self, shard: ShardId, slot: Slot, image: Box<FrozenState>);

    fn discard(&mut self, state: Box<State>);
}

#[derive(Clone, Debug)]
pub struct TransferSettings {
    pub budget: Budget,
    /// The bytes asked for at a time.
    pub chunk: RangeInclusive<u32>,
    /// How long a donor may take to answer.
    pub patience: Duration,
}

impl TransferSettings {
    pub fn new(settings: &Settings) -> Self {
        let most = (settings.log.cache_bytes / 4).clamp(1, 2 << 20) as u32;
        Self {
            budget: settings.recovery.budget,
            chunk: most.min(16 << 10)..=most,
            patience: 5 * settings.election.timeout,
        }
    }
}

#[derive(Debug)]
pub struct Transfers {
    bucket: Bucket,
    patience: Duration,
    fetches: BTreeMap<ShardId, Fetch>,
    /// Requests waiting for the budget, at most one per shard and peer.
    orders: VecDeque<Order>,
    pins: BTreeMap<(ShardId, NodeId), Pin>,
}

/// What `holdings` takes on the wire, near enough.
fn wire_bytes(holdings: &Holdings) -> usize {
    holdings.bytes() + 48 * holdings.slots.len()
}

impl Transfers {
    pub fn new(config: TransferSettings, now: Moment) -> Self {
        Self {
            bucket: Bucket::new(config.budget, config.chunk, now),
            patience: config.patience,
            fetches: BTreeMap::new(),
            orders: VecDeque::new(),
            pins: BTreeMap::new(),
        }
    }

    pub fn set_budget(&mut self, budget: Budget) {
        self.bucket.set_budget(budget);
    }

    pub fn on_job(&mut self, depot: &mut dyn Depot, shard: ShardId, job: Job) {
        match job {
            Job::Want(want) => self.on_want(depot, shard, want),
            Job::Serve { to, holdings, pace } => self.queue(Order::log(shard, to, holdings, pace)),
            Job::Load(records) => {
                let read = |(slot, at)| Some((slot, depot.read_batch(shard, at)?));
                let batches = records.into_iter().filter_map(read).collect();
                depot.report(shard, Report::Loaded(batches));
            }
            Job::WriteSnapshot { slot, image } => depot.write_snapshot(shard, slot, image),
            Job::Regroup(lineup) => depot.regroup(shard, lineup),
            Job::SetBudget(budget) => self.set_budget(budget),
            Job::Discard(state) => depot.discard(state),
        }
    }

    pub fn on_parcel(&mut self, depot: &mut dyn Depot, from: NodeId, parcel: TransferMessage) {
        match parcel {
            TransferMessage::Ping => {}
            TransferMessage::AskLog(shard, ask) => {
                depot.report(shard, Report::Asked { by: from, ask })
            }
            TransferMessage::Log(shard, holdings) => self.on_log(depot, shard, from, holdings),
            TransferMessage::AskSnapshot(shard, ask) => {
                self.queue(Order::snapshot(shard, from, ask))
            }
            TransferMessage::Chunk(shard, chunk) => self.on_chunk(depot, shard, from, chunk),
            TransferMessage::NotYet(shard) => self.on_not_yet(depot, shard, from),
        }
    }

    /// Does what is due. To be called after events, and every few milliseconds.
    pub fn poll(&mut self, depot: &mut dyn Depot) {
        self.bucket.refill(depot.now());
        self.poll_fetches(depot);
        self.poll_orders(depot);
    }
}

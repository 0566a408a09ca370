//! The recovery core's view of the world.

use baton_codec::Blob;
use baton_tuning::{NodeId, ShardId};

use crate::apply::{FrozenState, State};
use crate::effects::{Damaged, Report, Scrub};
use crate::protocol::{Configuration, TransferMessage};
use crate::types::{Batch, Moment, Position, Slot, SnapshotId};

/// A file is damaged or missing. The host has said which.
#[derive(Clone, Copy, Debug)]
pub struct Unreadable;

/// One step of a scrub, which has found no damage.
#[derive(Clone, Copy, Debug)]
pub struct Scrubbed {
    pub bytes: usize,
    pub is_finished: bool,
}

/// The value of `slot`, from its record. Damage is reported to the replica.
pub(super) fn read_value(
    io: &mut dyn TransferIo,
    shard: ShardId,
    slot: Slot,
    at: Position,
) -> Option<Batch> {
    io.read_batch(shard, at).unwrap_or_else(|Unreadable| {
        io.report(shard, Report::Damaged(Damaged::Value(slot)));
        None
    })
}

/// Its disk calls may block, and what they return steers the next step.
pub trait TransferIo {
    fn now(&self) -> Moment;

    /// Sends to a peer's recovery core. It may be lost, repeated or overtaken.
    fn send(&mut self, to: NodeId, message: &TransferMessage);

    fn reconfigure(&mut self, shard: ShardId, configuration: Configuration);

    /// Tells one of this node's replicas. Reports arrive, in order.
    fn report(&mut self, shard: ShardId, report: Report);

    /// The batch of a durable record, unless the record has been released.
    fn read_batch(&mut self, shard: ShardId, at: Position) -> Result<Option<Batch>, Unreadable>;

    /// Begins `scrub`, or goes on with it if its last step was neither the end nor an error.
    fn scrub(
        &mut self,
        shard: ShardId,
        scrub: &Scrub,
        most_bytes: usize,
    ) -> Result<Scrubbed, Unreadable>;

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
    /// later calls [`Transfers::on_restored`](super::Transfers::on_restored).
    fn restore_snapshot(&mut self, shard: ShardId);

    /// Starts writing a snapshot, and later calls [`Transfers::on_written`](super::Transfers::on_written).
    fn write_snapshot(&mut self, shard: ShardId, slot: Slot, state: Box<FrozenState>);

    fn remove_snapshot(&mut self, shard: ShardId, id: SnapshotId);

    fn discard(&mut self, state: Box<State>);
}

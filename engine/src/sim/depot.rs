//! The recovery core: the world as a courier sees it.

use std::collections::{BTreeMap, VecDeque};

use baton_netio::Blob;
use baton_tuning::{NodeId, ShardId};
use baton_wal::Position;

use super::coverage::Seen;
use super::disk::SnapshotFile;
use super::host::Io;
use super::node::{Input, Local};
use super::world::Cue;
use crate::Slot;
use baton_core::SnapshotId;
use baton_core::paxos::{Batch, Moment};
use baton_core::replica::{
    Depot, FrozenState, Job, Report, State, TransferMessage, Transfers, Unreadable,
};

/// A core with this much to do loses parcels, as a full socket would.
const MOST_ERRANDS: usize = 64;

#[derive(Debug)]
pub enum Errand {
    Job(Job),
    TransferMessage(NodeId, TransferMessage),
    FinishWriting(Slot, Box<FrozenState>),
    FinishRestoring(SnapshotFile),
}

#[derive(Debug, Default)]
pub struct Core {
    errands: VecDeque<Errand>,
    outgoing: BTreeMap<NodeId, SnapshotFile>,
    incoming: Option<(SnapshotId, Vec<u8>)>,
}

impl Io<'_> {
    pub fn send_to_core(&mut self, errand: Errand) {
        let errands = &mut self.rig.memory.core.errands;
        if errands.len() >= MOST_ERRANDS && matches!(errand, Errand::TransferMessage(..)) {
            return;
        }
        errands.push_back(errand);
        if errands.len() == 1 {
            self.later(self.world.shape.latency, Local::Core);
        }
    }

    pub fn run_core(&mut self, courier: &mut Transfers) {
        if self.world.now < self.rig.core_stopped_until {
            return;
        }
        let shard = self.world.shape.shard;
        while let Some(errand) = self.rig.memory.core.errands.pop_front() {
            trace!(self.world, "node {}'s core takes {errand:?}", self.rig.id);
            match errand {
                Errand::Job(job) => courier.on_job(self, shard, job),
                Errand::TransferMessage(from, parcel) => courier.on_parcel(self, from, parcel),
                Errand::FinishWriting(slot, image) => {
                    let file = SnapshotFile::write(slot, *image, self.world.random.u64(..));
                    let id = self.publish(file);
                    self.report(shard, Report::SnapshotWritten(id));
                }
                Errand::FinishRestoring(file) => {
                    let state = Box::new(file.restore());
                    let restored = self.publish(file).map(|id| (id, state));
                    courier.on_restored(self, shard, restored);
                }
            }
        }
        courier.poll(self);
    }

    fn is_disk_full(&self) -> bool {
        self.world.now < self.rig.disk.full_until
    }

    fn publish(&mut self, mut file: SnapshotFile) -> Option<SnapshotId> {
        if self.is_disk_full() {
            self.world.coverage.count(Seen::SnapshotsFailed);
            return None;
        }
        let id = file.id;
        file.damaged = self.world.now < self.rig.disk.rotten_until;
        self.rig.disk.publish(file);
        self.world.checks.on_snapshot(self.rig.disk.id, id.slot);
        self.world.cue(self.rig.id, Cue::Published);
        Some(id)
    }

    fn finish_later(&mut self, errand: Errand) {
        let local = Local::Errand(Box::new(errand));
        self.later(self.world.shape.snapshot_time, local);
    }
}

impl Depot for Io<'_> {
    fn now(&self) -> Moment {
        self.moment()
    }

    fn send(&mut self, to: NodeId, parcel: &TransferMessage) {
        let decoded = self.over_the_wire(parcel);
        let (world, me) = (&mut *self.world, self.rig.id);
        let parcel = decoded.as_ref().unwrap_or(parcel);
        match parcel {
            TransferMessage::Chunk(..) => world.cue(me, Cue::ServedChunk),
            TransferMessage::Log(_, holdings) => {
                world.checks.epochs.on_holdings(self.rig.disk.id, holdings);
                let slots = holdings.slots.len() as u64;
                world.coverage.add(Seen::SlotsFetchedByCourier, slots);
            }
            _ => {}
        }
        world.transmit(me, to, || Input::TransferMessage(me, parcel.clone()));
    }

    fn regroup(&mut self, _: ShardId, _: baton_core::protocol::Configuration) {}

    fn report(&mut self, _: ShardId, report: Report) {
        self.rig.memory.reports.push_back(report);
        self.take_turn_soon();
    }

    fn read_batch(&mut self, _: ShardId, at: Position) -> Option<Batch> {
        self.world.coverage.count(Seen::SlotsReadFromDisk);
        self.rig.disk.read(at)?.into_batch()
    }

    fn open_snapshot(
        &mut self,
        _: ShardId,
        peer: NodeId,
    ) -> Result<Option<SnapshotId>, Unreadable> {
        let outgoing = &mut self.rig.memory.core.outgoing;
        outgoing.remove(&peer);
        outgoing.extend(self.rig.disk.snapshot.clone().map(|file| (peer, file)));
        Ok(outgoing.get(&peer).map(|file| file.id))
    }

    fn read_snapshot(
        &mut self,
        _: ShardId,
        peer: NodeId,
        offset: u64,
        most_bytes: usize,
    ) -> Result<Blob, Unreadable> {
        let file = &self.rig.memory.core.outgoing[&peer];
        let rest = &file.bytes[offset as usize..];
        // The damage is in the last chunk, so that it is met in mid-transfer.
        if file.damaged && rest.len() <= most_bytes {
            self.rig.disk.set_aside_damage();
            self.world.coverage.count(Seen::SnapshotsUnreadable);
            return Err(Unreadable);
        }
        Ok(rest[..most_bytes.min(rest.len())].to_vec().into())
    }

    fn close_snapshot(&mut self, _: ShardId, peer: NodeId) {
        self.rig.memory.core.outgoing.remove(&peer);
    }

    fn receive_snapshot(&mut self, _: ShardId, id: SnapshotId, offset: u64, data: &[u8]) -> bool {
        let incoming = &mut self.rig.memory.core.incoming;
        if offset == 0 && incoming.replace((id, Vec::new())).is_some() {
            self.world.coverage.count(Seen::TransfersAbandoned);
        }
        let (begun, bytes) = incoming.as_mut().expect("a transfer has begun");
        assert!(
            (*begun, bytes.len() as u64) == (id, offset),
            "transfer: a chunk at {offset} of {id:?} does not fit"
        );
        bytes.extend_from_slice(data);
        !self.is_disk_full()
    }

    fn abandon_snapshot(&mut self, _: ShardId) {
        self.world.coverage.count(Seen::TransfersAbandoned);
        self.rig.memory.core.incoming = None;
    }

    fn restore_snapshot(&mut self, _: ShardId) {
        let incoming = self.rig.memory.core.incoming.take();
        let (id, bytes) = incoming.expect("a snapshot has been received");
        self.finish_later(Errand::FinishRestoring(SnapshotFile::new(id, bytes)));
    }

    fn write_snapshot(&mut self, _: ShardId, slot: Slot, image: Box<FrozenState>) {
        self.finish_later(Errand::FinishWriting(slot, image));
    }

    fn discard(&mut self, _: Box<State>) {}
}

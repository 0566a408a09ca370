//! The recovery core: the world as its transfers see it.

use baton_codec::Blob;
use baton_core::Position;
use baton_tuning::{NodeId, ShardId};

use super::coverage::Seen;
use super::disk::SnapshotFile;
use super::host::Io;
use super::world::{Arrival, CrashPoint, Local, Task};
use baton_core::Slot;
use baton_core::protocol::TransferMessage;
use baton_core::{
    Batch, FrozenState, Moment, Report, SnapshotId, State, TransferIo, Transfers, Unreadable,
};

impl Io<'_> {
    pub fn run_core(&mut self, transfers: &mut Transfers) {
        if self.world.now < self.machine.core_stopped_until {
            return;
        }
        let shard = self.world.shape.shard;
        while let Some(task) = self.machine.volatile.core.tasks.pop_front() {
            trace!(self.world, "node {}'s core takes {task:?}", self.machine.id);
            match task {
                Task::Job(job) => transfers.on_job(self, shard, job),
                Task::TransferMessage(from, message) => transfers.on_message(self, from, message),
                Task::FinishWriting(slot, state) => {
                    let file = SnapshotFile::write(slot, *state, self.world.random.u64(..));
                    let id = self.publish(file);
                    transfers.on_written(self, shard, id);
                }
                Task::FinishRestoring(file) => {
                    let state = Box::new(file.restore());
                    let restored = self.publish(file).map(|id| (id, state));
                    transfers.on_restored(self, shard, restored);
                }
            }
        }
        transfers.poll(self);
    }

    fn is_disk_full(&self) -> bool {
        self.world.now < self.machine.disk.full_until
    }

    fn publish(&mut self, mut file: SnapshotFile) -> Option<SnapshotId> {
        if self.is_disk_full() {
            self.world.coverage.count(Seen::SnapshotsFailed);
            return None;
        }
        let id = file.id;
        file.damaged = self.world.now < self.machine.disk.rotten_until;
        self.machine.disk.publish(file);
        self.world.checks.on_snapshot(self.machine.disk.id, id.slot);
        self.world.reach(self.machine.id, CrashPoint::Published);
        Some(id)
    }

    fn finish_later(&mut self, task: Task) {
        let local = Local::Task(Box::new(task));
        self.later(self.world.shape.snapshot_time, local);
    }
}

impl TransferIo for Io<'_> {
    fn now(&self) -> Moment {
        self.moment()
    }

    fn send(&mut self, to: NodeId, message: &TransferMessage) {
        let decoded = self.over_the_wire(message);
        let (world, me) = (&mut *self.world, self.machine.id);
        let message = decoded.as_ref().unwrap_or(message);
        match message {
            TransferMessage::Chunk(..) => world.reach(me, CrashPoint::ServedChunk),
            TransferMessage::Log(_, holdings) => {
                world
                    .checks
                    .epochs
                    .on_holdings(self.machine.disk.id, holdings);
                let slots = holdings.slots.len() as u64;
                world.coverage.add(Seen::SlotsTransferred, slots);
            }
            _ => {}
        }
        world.transmit(me, to, || Arrival::Transfer(me, message.clone()));
    }

    fn reconfigure(&mut self, _: ShardId, _: baton_core::protocol::Configuration) {}

    fn report(&mut self, _: ShardId, report: Report) {
        self.machine.volatile.reports.push_back(report);
        self.take_turn_soon();
    }

    fn read_batch(&mut self, _: ShardId, at: Position) -> Option<Batch> {
        self.world.coverage.count(Seen::SlotsReadFromDisk);
        self.machine.disk.read(at)?.into_batch()
    }

    fn open_snapshot(
        &mut self,
        _: ShardId,
        peer: NodeId,
    ) -> Result<Option<SnapshotId>, Unreadable> {
        let outgoing = &mut self.machine.volatile.core.outgoing;
        outgoing.remove(&peer);
        outgoing.extend(self.machine.disk.snapshot.clone().map(|file| (peer, file)));
        Ok(outgoing.get(&peer).map(|file| file.id))
    }

    fn read_snapshot(
        &mut self,
        _: ShardId,
        peer: NodeId,
        offset: u64,
        most_bytes: usize,
    ) -> Result<Blob, Unreadable> {
        let file = &self.machine.volatile.core.outgoing[&peer];
        let rest = &file.bytes[offset as usize..];
        // The damage is in the last chunk, so that it is met in mid-transfer.
        if file.damaged && rest.len() <= most_bytes {
            self.machine.disk.set_aside_damage();
            self.world.coverage.count(Seen::SnapshotsUnreadable);
            return Err(Unreadable);
        }
        Ok(rest[..most_bytes.min(rest.len())].to_vec().into())
    }

    fn close_snapshot(&mut self, _: ShardId, peer: NodeId) {
        self.machine.volatile.core.outgoing.remove(&peer);
    }

    fn receive_snapshot(&mut self, _: ShardId, id: SnapshotId, offset: u64, data: &[u8]) -> bool {
        let incoming = &mut self.machine.volatile.core.incoming;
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
        self.machine.volatile.core.incoming = None;
    }

    fn restore_snapshot(&mut self, _: ShardId) {
        let incoming = self.machine.volatile.core.incoming.take();
        let (id, bytes) = incoming.expect("a snapshot has been received");
        self.finish_later(Task::FinishRestoring(SnapshotFile::new(id, bytes)));
    }

    fn write_snapshot(&mut self, _: ShardId, slot: Slot, state: Box<FrozenState>) {
        self.finish_later(Task::FinishWriting(slot, state));
    }

    fn discard(&mut self, _: Box<State>) {}
}

//! The recovery core: the world as its transfers see it.

use std::io::Cursor;

use baton_codec::Blob;
use baton_core::Position;
use baton_tuning::{NodeId, ShardId};

use super::application::{Kind, NAME, check_is_too_new};
use super::coverage::Seen;
use super::event::{Local, Task};
use super::hardware::Machine;
use super::host::Io;
use super::machine_store::MachineStore;
use super::snapshot_file::SnapshotFile;
use super::world::{CrashPoint, World};
use baton_core::Slot;
use baton_core::protocol::{Pace, Record, TransferMessage};
use baton_core::{
    Batch, FrozenState, Job, MachineError, Moment, Received, Report, Scrub, Scrubbed, SnapshotId,
    State, TransferIo, Transfers, Unreadable,
};

pub struct CoreIo<'a> {
    pub world: &'a mut World,
    pub machine: &'a mut Machine,
}

impl CoreIo<'_> {
    pub fn run(&mut self, transfers: &mut Transfers) {
        if self.world.now < self.machine.core_stopped_until {
            return;
        }
        while let Some(task) = self.machine.volatile.core.tasks.pop_front() {
            trace!(self.world, "node {}'s core takes {task:?}", self.machine.id);
            match task {
                Task::Job(shard, job) => {
                    self.count_sharing(shard, &job);
                    transfers.on_job(self, shard, job);
                }
                Task::TransferMessage(from, message) => transfers.on_message(self, from, message),
                Task::FinishWriting(shard, slot, state) => {
                    let file = SnapshotFile::write(slot, *state, self.world.random.u64(..));
                    let id = self.publish(shard, file);
                    self.machine.volatile.core.writer = None;
                    transfers.on_written(self, shard, id);
                }
                Task::FinishRestoring(shard, file) => {
                    let received = self.receive(&file).inspect_err(check_is_too_new);
                    let restored = (received.ok())
                        .and_then(|received| Some((self.publish(shard, file)?, received)));
                    transfers.on_restored(self, shard, restored);
                }
            }
        }
        transfers.poll(self);
    }

    fn receive(&mut self, file: &SnapshotFile) -> Result<Received, MachineError> {
        let shape = &mut self.world.shape;
        let (kind, version) = (shape.kind, *shape.version(self.machine.id));
        if kind == Kind::OnDisk {
            let barrier = State::check_snapshot(&mut file.contents(), NAME, version)?;
            let contents = Box::new(Cursor::new(file.contents().to_vec()));
            return Ok(Received::File { barrier, contents });
        }
        let mut state = kind.open(version, &MachineStore::default(), shape.sessions)?;
        file.load(&mut state)?;
        Ok(Received::State(state.into()))
    }

    fn count_sharing(&mut self, shard: ShardId, job: &Job) {
        let (core, coverage) = (&mut self.machine.volatile.core, &mut self.world.coverage);
        match job {
            Job::AwaitWriter if core.writer.is_some_and(|it| it != shard) => {
                coverage.count(Seen::WaitsForSnapshotWriter);
            }
            Job::Want(Some(want)) if want.pace() != Pace::Free => {
                core.fetching.insert(shard);
                coverage.add(Seen::FetchesSharingBudget, (core.fetching.len() > 1).into());
            }
            Job::YieldWriter => core.writer = None,
            Job::Want(_) => _ = core.fetching.remove(&shard),
            _ => {}
        }
    }

    fn is_disk_full(&self) -> bool {
        self.world.now < self.machine.disk.full_until
    }

    fn publish(&mut self, shard: ShardId, mut file: SnapshotFile) -> Option<SnapshotId> {
        if self.is_disk_full() {
            self.world.coverage.count(Seen::SnapshotsFailed);
            return None;
        }
        let id = file.id;
        file.damaged = self.world.now < self.machine.disk.rotten_until;
        self.machine.disk.stores[shard].publish(file);
        self.world.checks[shard].on_snapshot(self.machine.disk.id, id.slot);
        self.world.reach(self.machine.id, CrashPoint::Published);
        Some(id)
    }

    fn finish_later(&mut self, task: Task) {
        let local = Local::Task(Box::new(task));
        let delay = self.world.shape.snapshot_time;
        self.machine.later(self.world, delay, local);
    }
}

impl TransferIo for CoreIo<'_> {
    fn now(&self) -> Moment {
        self.machine.moment(self.world)
    }

    fn send(&mut self, to: NodeId, message: &TransferMessage) {
        let decoded = self.world.over_the_wire(message);
        let (world, me) = (&mut *self.world, self.machine.id);
        let message = decoded.as_ref().unwrap_or(message);
        match message {
            TransferMessage::Chunk(shard, _) => {
                world.checks[*shard].fences.on_chunk(me);
                world.reach(me, CrashPoint::ServedChunk);
            }
            TransferMessage::Log(shard, holdings) => {
                world.checks[*shard]
                    .epochs
                    .on_holdings(self.machine.disk.id, holdings);
                let slots = holdings.slots.len() as u64;
                world.coverage.add(Seen::SlotsTransferred, slots);
            }
            _ => {}
        }
        world.send_transfer(me, to, message);
    }

    fn reconfigure(&mut self, _: ShardId, _: baton_core::protocol::Configuration) {}

    fn report(&mut self, shard: ShardId, report: Report) {
        if matches!(report, Report::WriterFree) {
            let other = self.machine.volatile.core.writer.replace(shard);
            assert_eq!(
                other, None,
                "transfer: shard {shard} is given a busy snapshot writer"
            );
        }
        let mut io = Io::new(self.world, self.machine, shard);
        io.host().reports.push_back(report);
        io.take_turn_soon();
    }

    fn read_batch(&mut self, shard: ShardId, at: Position) -> Result<Option<Batch>, Unreadable> {
        self.world.coverage.count(Seen::SlotsReadFromDisk);
        Ok((self.machine.disk.stores[shard].read(at)?).and_then(Record::into_batch))
    }

    fn scrub(
        &mut self,
        shard: ShardId,
        scrub: &Scrub,
        most_bytes: usize,
    ) -> Result<Scrubbed, Unreadable> {
        let (disk, scrubber) = (&self.machine.disk, &mut self.machine.volatile.core.scrubber);
        let store = &disk.stores[shard];
        let step = match scrub {
            Scrub::Snapshot(id) => {
                let sound = store
                    .snapshot()
                    .filter(|it| it.id.slot >= id.slot && !it.damaged);
                sound.map(|file| (file.bytes.len(), true))
            }
            Scrub::Log(records) => {
                let mut pass = (scrubber.take())
                    .unwrap_or_else(|| store.scrubber(*records.start(), *records.end()));
                match pass.step(most_bytes).expect("only damage fails a read") {
                    baton_wal::Scrubbed::Read(bytes) => {
                        *scrubber = Some(pass);
                        Some((bytes, false))
                    }
                    baton_wal::Scrubbed::Finished(bytes) => Some((bytes, true)),
                    baton_wal::Scrubbed::Damaged(damage) => {
                        self.world.checks[shard].losses.on_found(disk.id, &damage);
                        None
                    }
                }
            }
        };
        (self.world.coverage).add(Seen::DamageScrubbed, step.is_none().into());
        let (bytes, is_finished) = step.ok_or(Unreadable)?;
        Ok(Scrubbed { bytes, is_finished })
    }

    fn open_snapshot(
        &mut self,
        shard: ShardId,
        peer: NodeId,
    ) -> Result<Option<SnapshotId>, Unreadable> {
        let outgoing = &mut self.machine.volatile.core.outgoing;
        outgoing.remove(&(shard, peer));
        let newest = self.machine.disk.stores[shard].snapshot();
        outgoing.extend(newest.map(|file| ((shard, peer), file.clone())));
        Ok(outgoing.get(&(shard, peer)).map(|file| file.id))
    }

    fn read_snapshot(
        &mut self,
        shard: ShardId,
        peer: NodeId,
        offset: u64,
        most_bytes: usize,
    ) -> Result<Blob, Unreadable> {
        let file = &self.machine.volatile.core.outgoing[&(shard, peer)];
        let rest = &file.bytes[offset as usize..];
        // The damage is in the last chunk, so that it is met in mid-transfer.
        if file.damaged && rest.len() <= most_bytes {
            self.world.coverage.count(Seen::SnapshotsUnreadable);
            return Err(Unreadable);
        }
        Ok(rest[..most_bytes.min(rest.len())].to_vec().into())
    }

    fn close_snapshot(&mut self, shard: ShardId, peer: NodeId) {
        self.machine.volatile.core.outgoing.remove(&(shard, peer));
    }

    fn receive_snapshot(
        &mut self,
        shard: ShardId,
        id: SnapshotId,
        offset: u64,
        data: &[u8],
    ) -> bool {
        let incoming = &mut self.machine.volatile.core.incoming;
        if offset == 0 && incoming.insert(shard, (id, Vec::new())).is_some() {
            self.world.coverage.count(Seen::TransfersAbandoned);
        }
        let (begun, bytes) = incoming.get_mut(&shard).expect("a transfer has begun");
        assert!(
            (*begun, bytes.len() as u64) == (id, offset),
            "transfer: a chunk at {offset} of {id:?} does not fit"
        );
        bytes.extend_from_slice(data);
        !self.is_disk_full()
    }

    fn abandon_snapshot(&mut self, shard: ShardId) {
        self.world.coverage.count(Seen::TransfersAbandoned);
        self.machine.volatile.core.incoming.remove(&shard);
    }

    fn restore_snapshot(&mut self, shard: ShardId) {
        let incoming = self.machine.volatile.core.incoming.remove(&shard);
        let (id, bytes) = incoming.expect("a snapshot has been received");
        self.finish_later(Task::FinishRestoring(shard, SnapshotFile::new(id, bytes)));
    }

    fn write_snapshot(&mut self, shard: ShardId, slot: Slot, state: Box<FrozenState>) {
        self.finish_later(Task::FinishWriting(shard, slot, state));
    }

    fn remove_snapshot(&mut self, shard: ShardId, id: SnapshotId) {
        let files = &mut self.machine.disk.stores[shard].files;
        assert!(
            id.slot <= files.state.synced(),
            "durability: {id:?} is removed before the store has synced as much"
        );
        let removed = files.snapshot.take_if(|it| it.id.slot == id.slot);
        (self.world.coverage).add(Seen::SnapshotsRemoved, removed.is_some().into());
    }

    fn discard(&mut self, _: Box<State>) {}
}

//! The real world, as the transfers see it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use baton_core::protocol::{Configuration, Member, Record, TransferMessage};
use baton_core::{
    Batch, FrozenState, Moment, NodeSet, Position, Report, Scrub, Scrubbed, Slot, SnapshotId,
    State, TransferIo, Unreadable,
};
use baton_netio::Blob;
use baton_tuning::{NodeId, ShardId};
use baton_wal::Reader;

use super::backup::BackupConnection;
use super::scrub::{FileScrub, ScrubError};
use super::snapshot_worker::{SnapshotWorkerHandle, Task};
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::observe::ShardMetrics;
use crate::runtime::Links;
use crate::runtime::spsc::Sender;
use crate::storage::{DataDir, Incoming, Outgoing, SnapshotStore, StorageError};

struct ShardFiles {
    log: Reader,
    snapshots: SnapshotStore,
    outgoing: BTreeMap<NodeId, Outgoing>,
    incoming: Option<Incoming>,
    reports: Sender<Report>,
    members: Vec<Member>,
    metrics: Arc<ShardMetrics>,
}

pub(super) struct FileTransferIo {
    pub links: Links<TransferMessage>,
    pub backup: Option<BackupConnection>,
    pub snapshot_worker: SnapshotWorkerHandle,
    /// A failure to read the log that is no damage. It stops the node.
    pub failure: Option<Failure>,
    shards: Vec<ShardFiles>,
    data: Arc<DataDir>,
    scrub: Option<FileScrub>,
    started: Instant,
}

impl FileTransferIo {
    pub fn new(
        env: &NodeEnv,
        links: Links<TransferMessage>,
        reports: Vec<Sender<Report>>,
        snapshot_worker: SnapshotWorkerHandle,
    ) -> Self {
        let shards = env.cluster.shard_ids().zip(reports);
        let shards = shards.map(|(shard, reports)| ShardFiles {
            log: Reader::new(&env.data.wal_dir(shard), env.data.log_id(shard)),
            snapshots: env.data.snapshots(shard),
            outgoing: BTreeMap::new(),
            incoming: None,
            members: Vec::new(),
            metrics: env.metrics.shards[usize::from(shard.get())].clone(),
            reports,
        });
        Self {
            links,
            snapshot_worker,
            backup: None,
            failure: None,
            shards: shards.collect(),
            data: env.data.clone(),
            scrub: None,
            started: Instant::now(),
        }
    }

    /// Returns whether the shards have room for more.
    pub fn flush_reports(&mut self) -> bool {
        self.shards.iter_mut().for_each(|it| it.reports.flush());
        self.shards.iter().all(|files| !files.reports.is_full())
    }

    fn files(&mut self, shard: ShardId) -> &mut ShardFiles {
        &mut self.shards[usize::from(shard.get())]
    }
}

fn unreadable(shard: ShardId) -> impl FnOnce(StorageError) -> Unreadable {
    move |error| {
        tracing::error!(%shard, "cannot send the snapshot, and will write another: {error}");
        Unreadable
    }
}

impl TransferIo for FileTransferIo {
    fn now(&self) -> Moment {
        Moment(self.started.elapsed())
    }

    fn send(&mut self, to: NodeId, message: &TransferMessage) {
        let mut count = |shard, bytes| self.files(shard).metrics.served_bytes.inc_by(bytes as u64);
        match message {
            TransferMessage::Log(shard, log) => count(*shard, log.bytes()),
            TransferMessage::Chunk(shard, chunk) => count(*shard, chunk.data.len()),
            _ => {}
        }
        if to != BackupConnection::ID {
            self.links.send(NodeSet::of(to), message);
        } else if let Some(backup) = &mut self.backup {
            backup.send(message);
        }
    }

    fn reconfigure(&mut self, shard: ShardId, configuration: Configuration) {
        self.files(shard).members = configuration.members.clone();
        // The shards change one after another, and this one has the latest news.
        let others = self.shards.iter().flat_map(|files| &files.members);
        self.links
            .set_members(configuration.members.iter().chain(others));
    }

    fn report(&mut self, shard: ShardId, report: Report) {
        self.files(shard).reports.send(report);
    }

    fn read_batch(&mut self, shard: ShardId, at: Position) -> Result<Option<Batch>, Unreadable> {
        let at = baton_wal::Position::from_bits(at.0);
        match self.files(shard).log.read(at) {
            Ok(bytes) => Ok(bytes.and_then(|bytes| Record::decode(&bytes)?.into_batch())),
            Err(error) if let Some(damage) = error.damage() => {
                tracing::error!(%shard, "healing: {damage}");
                Err(Unreadable)
            }
            Err(error) => {
                self.failure = Some(error.into());
                Ok(None)
            }
        }
    }

    fn scrub(
        &mut self,
        shard: ShardId,
        scrub: &Scrub,
        most_bytes: usize,
    ) -> Result<Scrubbed, Unreadable> {
        let begun =
            (self.scrub.take()).map_or_else(|| FileScrub::begin(&self.data, shard, scrub), Ok);
        match begun.and_then(|mut it| Ok((it.step(most_bytes)?, it))) {
            Ok((step, rest)) => {
                self.scrub = (!step.is_finished).then_some(rest);
                (self.files(shard).metrics.scrubbed_bytes).inc_by(step.bytes as u64);
                Ok(step)
            }
            Err(ScrubError::Damage(damage)) => {
                tracing::error!(%shard, "healing: {damage}");
                Err(Unreadable)
            }
            Err(ScrubError::Other(error)) => {
                tracing::warn!(%shard, "cannot scrub, and will try again: {error}");
                let (bytes, is_finished) = (0, true);
                Ok(Scrubbed { bytes, is_finished })
            }
        }
    }

    fn open_snapshot(
        &mut self,
        shard: ShardId,
        peer: NodeId,
    ) -> Result<Option<SnapshotId>, Unreadable> {
        let files = self.files(shard);
        let newest = files.snapshots.open_latest().map_err(unreadable(shard))?;
        Ok(newest.map(|file| files.outgoing.entry(peer).insert_entry(file).get().id()))
    }

    fn read_snapshot(
        &mut self,
        shard: ShardId,
        peer: NodeId,
        offset: u64,
        most_bytes: usize,
    ) -> Result<Blob, Unreadable> {
        let file = self.files(shard).outgoing.get(&peer).ok_or(Unreadable)?;
        let bytes = file.read_at(offset, most_bytes);
        bytes.map(Blob::from).map_err(unreadable(shard))
    }

    fn close_snapshot(&mut self, shard: ShardId, peer: NodeId) {
        self.files(shard).outgoing.remove(&peer);
    }

    fn receive_snapshot(
        &mut self,
        shard: ShardId,
        id: SnapshotId,
        offset: u64,
        data: &[u8],
    ) -> bool {
        let files = self.files(shard);
        let resumed = files.incoming.take().filter(|_| offset > 0);
        let file = resumed.map_or_else(|| files.snapshots.receive(id), Ok);
        let appended = file.and_then(|mut file| file.append(data).map(|()| file));
        let log = |error: &StorageError| tracing::error!(%shard, "cannot store a peer's snapshot: {error}");
        files.incoming = appended.inspect_err(log).ok();
        files.incoming.is_some()
    }

    fn abandon_snapshot(&mut self, shard: ShardId) {
        self.files(shard).incoming = None;
    }

    fn restore_snapshot(&mut self, shard: ShardId) {
        let file = self.files(shard).incoming.take();
        let file = file.expect("a snapshot has been received");
        self.snapshot_worker.submit(Task::Restore(shard, file));
    }

    fn write_snapshot(&mut self, shard: ShardId, slot: Slot, state: Box<FrozenState>) {
        self.snapshot_worker.submit(Task::Write(shard, slot, state));
    }

    fn remove_snapshot(&mut self, shard: ShardId, id: SnapshotId) {
        self.snapshot_worker.submit(Task::Remove(shard, id));
    }

    fn discard(&mut self, state: Box<State>) {
        self.snapshot_worker.submit(Task::Discard(state));
    }
}

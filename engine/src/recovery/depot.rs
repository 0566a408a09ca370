//! The real world, as the courier sees it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use baton_netio::Blob;
use baton_tuning::{NodeId, ShardId};
use baton_wal::{Position, Reader};

use super::ScribeHandle;
use super::scribe::Task;
use super::visitor::Visitor;
use crate::Slot;
use crate::node::Failure;
use crate::node::Site;
use crate::observe::Meters;
use crate::runtime::{Links, Sender};
use crate::storage::{Incoming, Outgoing, SnapshotStore, StorageError};
use baton_core::SnapshotId;
use baton_core::paxos::{Batch, Moment, NodeSet};
use baton_core::protocol::{Configuration, Member};
use baton_core::replica::{Depot, FrozenState, Record, Report, State, TransferMessage, Unreadable};

struct ShardFiles {
    log: Reader,
    snapshots: SnapshotStore,
    outgoing: BTreeMap<NodeId, Outgoing>,
    incoming: Option<Incoming>,
    reports: Sender<Report>,
    members: Vec<Member>,
    meters: Arc<Meters>,
}

pub(super) struct FileDepot {
    pub links: Links<TransferMessage>,
    pub visitor: Option<Visitor>,
    pub scribe: ScribeHandle,
    /// Damage to the log, which stops the node as it would at a start.
    pub failure: Option<Failure>,
    shards: Vec<ShardFiles>,
    started: Instant,
}

impl FileDepot {
    pub fn new(
        site: &Site,
        links: Links<TransferMessage>,
        reports: Vec<Sender<Report>>,
        scribe: ScribeHandle,
    ) -> Self {
        let shards = site
            .cluster
            .shard_ids()
            .zip(reports)
            .map(|(shard, reports)| ShardFiles {
                log: Reader::new(&site.data.wal_dir(shard), site.data.log_id(shard)),
                snapshots: site.data.snapshots(shard),
                outgoing: BTreeMap::new(),
                incoming: None,
                members: Vec::new(),
                meters: site.dashboard.shards[usize::from(shard.get())].clone(),
                reports,
            });
        Self {
            links,
            scribe,
            visitor: None,
            failure: None,
            shards: shards.collect(),
            started: Instant::now(),
        }
    }

    /// Returns whether the shards have room for more.
    pub fn flush_reports(&mut self) -> bool {
        self.shards
            .iter_mut()
            .for_each(|files| files.reports.flush());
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

impl Depot for FileDepot {
    fn now(&self) -> Moment {
        Moment(self.started.elapsed())
    }

    fn send(&mut self, to: NodeId, parcel: &TransferMessage) {
        match parcel {
            TransferMessage::Log(shard, log) => self
                .files(*shard)
                .meters
                .served_bytes
                .inc_by(log.bytes() as u64),
            TransferMessage::Chunk(shard, chunk) => self
                .files(*shard)
                .meters
                .served_bytes
                .inc_by(chunk.data.len() as u64),
            _ => {}
        }
        if to != Visitor::ID {
            self.links.send(NodeSet::of(to), parcel);
        } else if let Some(visitor) = &mut self.visitor {
            visitor.send(parcel);
        }
    }

    fn regroup(&mut self, shard: ShardId, lineup: Configuration) {
        self.files(shard).members = lineup.members.clone();
        // The shards change one after another, and this one has the latest news.
        let others = self.shards.iter().flat_map(|files| &files.members);
        self.links.regroup(lineup.members.iter().chain(others));
    }

    fn report(&mut self, shard: ShardId, report: Report) {
        self.files(shard).reports.send(report);
    }

    fn read_batch(&mut self, shard: ShardId, at: Position) -> Option<Batch> {
        match self.files(shard).log.read(at) {
            Ok(bytes) => Record::decode(&bytes?)?.into_batch(),
            Err(error) => {
                self.failure = Some(error.into());
                None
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
        Ok(file
            .read_at(offset, most_bytes)
            .map_err(unreadable(shard))?
            .into())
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
        let appended = resumed
            .map_or_else(|| files.snapshots.receive(id), Ok)
            .and_then(|mut file| {
                file.append(data)?;
                Ok(file)
            });
        let log = |error: &StorageError| tracing::error!(%shard, "cannot store a peer's snapshot: {error}");
        files.incoming = appended.inspect_err(log).ok();
        files.incoming.is_some()
    }

    fn abandon_snapshot(&mut self, shard: ShardId) {
        self.files(shard).incoming = None;
    }

    fn restore_snapshot(&mut self, shard: ShardId) {
        let file = self
            .files(shard)
            .incoming
            .take()
            .expect("a snapshot has been received");
        self.scribe.give(Task::Restore(shard, file));
    }

    fn write_snapshot(&mut self, shard: ShardId, slot: Slot, image: Box<FrozenState>) {
        self.scribe.give(Task::Write(shard, slot, image));
    }

    fn discard(&mut self, state: Box<State>) {
        self.scribe.give(Task::Discard(state));
    }
}

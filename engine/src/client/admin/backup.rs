//! Pulling a fresh snapshot of each shard into a backup.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use baton_netio::{
    BlockingConnection, ClusterId, Credentials, Disk, Error, Hello, Limits, Refusal, Service,
};
use baton_tuning::{Budget, NodeId, ShardId};

use super::members::ChangeError;
use super::{Admin, AdminError, STATUS_TIMEOUT};
use crate::client::session::explain;
use crate::recovery::BACKUP_CHUNK_BYTES;
use crate::storage::{BackupDraft, Incoming, Manifest, SnapshotStore, StorageError};
use crate::{ShardStatus, Timestamp};
use baton_core::protocol::{Request, Response};
use baton_core::replica::{Chunk, Pace, Partial, SnapshotAsk, TransferMessage};

/// How long a node may be silent.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long it may take to write its snapshot.
const WRITING_PATIENCE: Duration = Duration::from_secs(600);
const ASK_EVERY: Duration = Duration::from_millis(50);

/// Each node is tried this often for a shard, which outlasts an election.
const ROUNDS: usize = 4;
const ROUND_PAUSE: Duration = Duration::from_millis(500);

const LIMITS: Limits = Limits {
    frame_bytes: 2 * BACKUP_CHUNK_BYTES as usize,
    queue_bytes: 4096,
};

#[derive(Debug, thiserror::Error)]
pub(crate) enum BackupError {
    #[error("no node can give shard {shard}, so no backup was made: {failures}")]
    NoDonor { shard: ShardId, failures: String },
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(transparent)]
    Admin(#[from] AdminError),
    #[error(transparent)]
    Cluster(#[from] ChangeError),
}

/// Why a shard did not come from one node.
#[derive(Debug, thiserror::Error)]
enum Setback {
    #[error("it is serving another backup; wait for that to end")]
    Busy,
    #[error("its recovery budget is 0; raise it with `baton budget`")]
    NoBudget,
    #[error("{0}")]
    Unable(String),
    #[error(transparent)]
    Network(Error),
    /// The fault is on this host, and no other node would help.
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(Refusal::TooManyConnections { limit: 1 }) => Self::Busy,
            error => Self::Network(error),
        }
    }
}

/// How far one shard's snapshot has come.
pub(crate) struct Headway {
    pub shard: ShardId,
    pub donor: NodeId,
    pub received: u64,
    pub total: u64,
}

struct Puller<'a> {
    admin: &'a Admin,
    credentials: Credentials,
    cluster_id: ClusterId,
    /// Kept from shard to shard: a node has room for one backup, and may be slow to see it leave.
    line: Option<(NodeId, BlockingConnection)>,
    report: &'a mut dyn FnMut(Headway),
}

impl Admin {
    /// Makes the directory `path` a backup with every write that was acknowledged before this call.
    pub(crate) fn backup(
        &self,
        path: &Path,
        report: &mut dyn FnMut(Headway),
    ) -> Result<Manifest, BackupError> {
        let began = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let draft = BackupDraft::create(path)?;
        let (credentials, cluster_id) = (self.credentials()?, self.cluster_id()?);
        let mut puller = Puller {
            admin: self,
            credentials,
            cluster_id,
            line: None,
            report,
        };
        let mut files = Vec::new();
        for shard in (0..self.directory.shards).map(ShardId::new) {
            files.push(puller.pull(shard, &draft.add(shard)?)?);
        }
        drop(puller);
        let manifest = Manifest {
            name: self.directory.name.clone(),
            cluster_id,
            began: Timestamp::from_millis(began.as_millis() as u64),
            snapshots: files.iter().map(Incoming::id).collect(),
        };
        files
            .into_iter()
            .try_for_each(|file| file.finish(|_| Ok(())))?;
        draft.finish(&manifest)?;
        Ok(manifest)
    }

    /// All nodes: followers first, then the coordinator, then those that lag or do not answer.
    fn donors(&self, shard: ShardId) -> Vec<NodeId> {
        let mut nodes = self.clone().timeout(STATUS_TIMEOUT).status();
        nodes.sort_by_key(|node| {
            let status = node
                .shards
                .as_ref()
                .map(|all| &all[usize::from(shard.get())]);
            status.map_or((true, true), |it| {
                (it.recovering, it.coordinator == Some(node.id))
            })
        });
        nodes.iter().map(|node| node.id).collect()
    }
}

impl Puller<'_> {
    fn pull(&mut self, shard: ShardId, store: &SnapshotStore) -> Result<Incoming, BackupError> {
        let mut failures = Vec::new();
        for round in 0..ROUNDS {
            if round > 0 {
                thread::sleep(ROUND_PAUSE);
            }
            failures.clear();
            for donor in self.admin.donors(shard) {
                match self.pull_from(donor, shard, store) {
                    Ok(file) => return Ok(file),
                    Err(Setback::Storage(error)) => return Err(error.into()),
                    Err(setback) => {
                        if round == 0 {
                            tracing::warn!(%shard, "passing over node {donor}: {setback}");
                        }
                        failures.push(format!("node {donor}: {setback}"));
                    }
                }
            }
        }
        let failures = failures.join("; ");
        Err(BackupError::NoDonor { shard, failures })
    }

    fn pull_from(
        &mut self,
        donor: NodeId,
        shard: ShardId,
        store: &SnapshotStore,
    ) -> Result<Incoming, Setback> {
        let mut line = match self.line.take().filter(|(node, _)| *node == donor) {
            Some((_, line)) => line,
            None => self.dial(donor, Service::Backup, shard)?,
        };
        let mut ask = first_ask(&self.fence(donor, shard)?)?;
        let mut chunk = next_chunk(&mut line, shard, ask)?;
        let mut file = store.receive(chunk.after.id)?;
        loop {
            file.append(&chunk.data)?;
            let (id, received) = (file.id(), file.received());
            (self.report)(Headway {
                shard,
                donor,
                received,
                total: id.bytes,
            });
            if received == id.bytes {
                self.line = Some((donor, line));
                return Ok(file);
            }
            ask.resume = Some(Partial {
                id,
                bytes: received,
            });
            chunk = next_chunk(&mut line, shard, ask)?;
            if chunk.after.id != id {
                file = store.receive(chunk.after.id)?;
            }
        }
    }

    /// The node's status, once it has applied every write that was acknowledged before now.
    fn fence(&self, node: NodeId, shard: ShardId) -> Result<ShardStatus, Setback> {
        let mut connection = self.dial(node, Service::Admin, shard)?;
        connection.send(&Request::Fence)?;
        let deadline = Instant::now() + PATIENCE;
        loop {
            match connection.recv(PATIENCE)? {
                Response::Answered { .. } => connection.send(&Request::Status)?,
                Response::Status(status) => return Ok(*status),
                Response::Leave { reason, .. } => {
                    return Err(Setback::Unable(explain(reason).into()));
                }
                _ if Instant::now() < deadline => {}
                _ => {
                    return Err(Setback::Unable(
                        "no quorum confirms that it is current".into(),
                    ));
                }
            }
        }
    }

    fn dial(
        &self,
        node: NodeId,
        service: Service,
        shard: ShardId,
    ) -> Result<BlockingConnection, Error> {
        let directory = &self.admin.directory;
        let listed = directory.nodes.iter().find(|(id, _)| *id == node);
        let (_, address) = listed.expect("donors are in the cluster file");
        let hello = Hello {
            cluster: directory.name.clone(),
            cluster_id: Some(self.cluster_id),
            shards: directory.shards,
            from: None,
            disk: Disk::default(),
            to: node.get(),
            service,
            shard: shard.get(),
        };
        BlockingConnection::dial(address, &hello, &self.credentials, LIMITS, PATIENCE)
            .map(|it| it.0)
    }
}

/// A chunk is a tenth of a second of the budget, so that peers do not wait long behind one.
fn first_ask(status: &ShardStatus) -> Result<SnapshotAsk, Setback> {
    let most_bytes = match status.budget {
        Budget::BytesPerSecond(0) => return Err(Setback::NoBudget),
        Budget::BytesPerSecond(rate) => rate.div_ceil(10).min(BACKUP_CHUNK_BYTES.into()) as u32,
        Budget::Unlimited => BACKUP_CHUNK_BYTES,
    };
    Ok(SnapshotAsk {
        at_least: status.applied,
        resume: None,
        most_bytes,
        pace: Pace::Budgeted,
    })
}

/// The chunk that `ask` resumes with, or the first of another snapshot that is fresh enough.
fn next_chunk(
    line: &mut BlockingConnection,
    shard: ShardId,
    ask: SnapshotAsk,
) -> Result<Chunk, Setback> {
    let fits = |after: Partial| match ask.resume {
        Some(own) if own.id == after.id => own == after,
        _ => after.bytes == 0 && after.id.slot >= ask.at_least,
    };
    let (request, began) = (TransferMessage::AskSnapshot(shard, ask), Instant::now());
    line.send(&request)?;
    loop {
        match line.recv(PATIENCE)? {
            TransferMessage::Chunk(of, chunk) if of == shard && fits(chunk.after) => {
                return Ok(chunk);
            }
            TransferMessage::NotYet(of) if of == shard => {
                if began.elapsed() > WRITING_PATIENCE {
                    return Err(Setback::Unable("it writes no snapshot; see its log".into()));
                }
                thread::sleep(ASK_EVERY);
                line.send(&request)?;
            }
            TransferMessage::Ping => line.send(&TransferMessage::Ping)?,
            // An answer to the backup that was here before.
            _ => {}
        }
    }
}

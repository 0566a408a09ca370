//! Fetching a fresh snapshot of each shard, for a backup.

use std::thread;
use std::time::{Duration, Instant};

use baton_core::protocol::{
    Chunk, Pace, Partial, Request, Response, ShardStatus, SnapshotAsk, TransferMessage,
};
use baton_transport::{
    BlockingConnection, ClusterId, Credentials, Error, Limits, Refusal, Service,
};
use baton_tuning::{Budget, NodeId, ShardId};

use self::DonorError::Unable;
use super::handle::{Admin, STATUS_TIMEOUT};
use super::members::{ChangeError, cluster_id};
use crate::hello::{LEVELS, address, hello};
use crate::session::explain;

/// The most that is asked for at once.
const CHUNK_BYTES: u32 = 1 << 20;

/// How long a node may be silent.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long it may take to write its snapshot.
const WRITING_PATIENCE: Duration = Duration::from_secs(600);
const ASK_EVERY: Duration = Duration::from_millis(50);

/// Each node is tried this often for a shard, which outlasts an election.
const ROUNDS: usize = 4;
const ROUND_PAUSE: Duration = Duration::from_millis(500);

const LIMITS: Limits = Limits {
    frame_bytes: 2 * CHUNK_BYTES as usize,
    queue_bytes: 4096,
};

type StoreError = Box<dyn std::error::Error + Send + Sync>;
type Store<'a> = &'a mut dyn FnMut(NodeId, &Chunk) -> Result<(), StoreError>;

#[derive(Debug, thiserror::Error)]
#[expect(
    missing_docs,
    reason = "it is no interface, and its messages explain it"
)]
pub enum BackupError {
    #[error("no node can give shard {shard}, so no backup was made: {failures}")]
    NoDonor { shard: ShardId, failures: String },
    #[error(transparent)]
    Store(StoreError),
}

/// Why a shard did not come from one node.
#[derive(Debug, thiserror::Error)]
enum DonorError {
    #[error("it is serving another backup; wait for that to end")]
    Busy,
    #[error("its recovery budget is 0; raise it with `baton budget`")]
    NoBudget,
    #[error("{0}")]
    Unable(&'static str),
    #[error(transparent)]
    Network(Error),
    /// The fault is on this host, and no other node would help.
    #[error(transparent)]
    Store(StoreError),
}

impl From<Error> for DonorError {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(Refusal::TooManyConnections { limit: 1 }) => Self::Busy,
            error => Self::Network(error),
        }
    }
}

/// Fetches snapshots that hold every write which was acknowledged before they were asked for.
pub struct BackupSource<'a> {
    admin: &'a Admin,
    credentials: Credentials,
    /// The cluster that they come from.
    pub cluster_id: ClusterId,
    /// Kept from shard to shard: a node has room for one backup, and may be slow to see it leave.
    connection: Option<(NodeId, BlockingConnection)>,
}

impl<'a> BackupSource<'a> {
    /// Finds the running cluster.
    pub fn new(admin: &'a Admin) -> Result<Self, ChangeError> {
        Ok(Self {
            admin,
            credentials: admin.caller()?.credentials,
            cluster_id: cluster_id(admin)?,
            connection: None,
        })
    }

    /// All nodes: followers first, then the coordinator, then those that lag or do not answer.
    fn donors(&self, shard: ShardId) -> Vec<NodeId> {
        let mut nodes = self.admin.clone().timeout(STATUS_TIMEOUT).status();
        nodes.sort_by_key(|node| {
            let shards = node.shards.as_ref();
            let status = shards.map(|all| &all[usize::from(shard.get())]);
            status.map_or((true, true), |it| {
                (it.recovering, it.coordinator == Some(node.id))
            })
        });
        nodes.iter().map(|node| node.id).collect()
    }

    /// Gives `store` the chunks of `shard`'s snapshot in order, each with the node that sent it.
    /// A chunk that follows no bytes starts a snapshot, which replaces any unfinished one.
    pub fn fetch(&mut self, shard: ShardId, store: Store<'_>) -> Result<(), BackupError> {
        let mut failures = Vec::new();
        for round in 0..ROUNDS {
            if round > 0 {
                thread::sleep(ROUND_PAUSE);
            }
            failures.clear();
            for donor in self.donors(shard) {
                match self.fetch_from(donor, shard, store) {
                    Ok(()) => return Ok(()),
                    Err(DonorError::Store(error)) => return Err(BackupError::Store(error)),
                    Err(error) => {
                        if round == 0 {
                            tracing::warn!(%shard, "passing over node {donor}: {error}");
                        }
                        failures.push(format!("node {donor}: {error}"));
                    }
                }
            }
        }
        let failures = failures.join("; ");
        Err(BackupError::NoDonor { shard, failures })
    }

    fn fetch_from(
        &mut self,
        donor: NodeId,
        shard: ShardId,
        store: Store<'_>,
    ) -> Result<(), DonorError> {
        let mut connection = match self.connection.take().filter(|(node, _)| *node == donor) {
            Some((_, connection)) => connection,
            None => self.dial(donor, Service::Backup, shard)?,
        };
        let mut ask = first_ask(&self.fence(donor, shard)?)?;
        loop {
            let chunk = next_chunk(&mut connection, shard, ask)?;
            store(donor, &chunk).map_err(DonorError::Store)?;
            let (id, bytes) = (chunk.after.id, chunk.after.bytes + chunk.data.len() as u64);
            if bytes >= id.bytes {
                self.connection = Some((donor, connection));
                return Ok(());
            }
            ask.resume = Some(Partial { id, bytes });
        }
    }

    /// The node's status, once it has applied every write that was acknowledged before now.
    fn fence(&self, node: NodeId, shard: ShardId) -> Result<ShardStatus, DonorError> {
        let mut connection = self.dial(node, Service::Admin, shard)?;
        connection.send(&Request::Fence)?;
        let deadline = Instant::now() + PATIENCE;
        loop {
            match connection.recv(PATIENCE)? {
                Response::Answered { .. } => connection.send(&Request::Status)?,
                Response::Leave { reason, .. } => {
                    return Err(Unable(explain(reason)));
                }
                other => {
                    if let Some(status) = other.into_status() {
                        return Ok(status);
                    } else if Instant::now() >= deadline {
                        let reason = "no quorum confirms that it is current";
                        return Err(Unable(reason));
                    }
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
        let cluster = &self.admin.cluster;
        let hello = hello(cluster, Some(self.cluster_id), node, service, shard);
        let (dial, address) = (BlockingConnection::dial_with_levels, address(cluster, node));
        Ok(dial(address, &hello, &self.credentials, LEVELS, LIMITS, PATIENCE)?.0)
    }
}

/// A chunk is a tenth of a second of the budget, so that peers do not wait long behind one.
fn first_ask(status: &ShardStatus) -> Result<SnapshotAsk, DonorError> {
    let most_bytes = match status.budget {
        Budget::BytesPerSecond(0) => return Err(DonorError::NoBudget),
        Budget::BytesPerSecond(rate) => rate.div_ceil(10).min(CHUNK_BYTES.into()) as u32,
        Budget::Unlimited => CHUNK_BYTES,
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
    connection: &mut BlockingConnection,
    shard: ShardId,
    ask: SnapshotAsk,
) -> Result<Chunk, DonorError> {
    let fits = |after: Partial| match ask.resume {
        Some(own) if own.id == after.id => own == after,
        _ => after.bytes == 0 && after.id.slot >= ask.at_least,
    };
    let (request, began) = (TransferMessage::AskSnapshot(shard, ask), Instant::now());
    connection.send(&request)?;
    loop {
        match connection.recv(PATIENCE)? {
            TransferMessage::Chunk(of, chunk) if of == shard && fits(chunk.after) => {
                return Ok(chunk);
            }
            TransferMessage::NotYet(of) if of == shard => {
                if began.elapsed() > WRITING_PATIENCE {
                    return Err(Unable("it writes no snapshot; see its log"));
                }
                thread::sleep(ASK_EVERY);
                connection.send(&request)?;
            }
            TransferMessage::Ping => connection.send(&TransferMessage::Ping)?,
            // An answer to the backup that was here before.
            _ => {}
        }
    }
}

//! Bringing a shard back from its snapshot and its log.

use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use baton_core::SnapshotId;
use baton_core::replica::{Config, Job, Record, Replay, Report, State};
use baton_netio::{ClusterId, Service, Watch};
use baton_tuning::ShardId;
use baton_wal::{Options, Wal};

use super::clients::Clients;
use super::driver::{Shard, ShardConnection};
use super::host::ShardHost;
use super::metrics::MetricsRecorder;
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::runtime::spsc::{Receiver, Sender};
use crate::runtime::{LinkOptions, Links};
use crate::storage::StorageError;

/// A silent peer is suspected after one timeout, and dialled again after this
/// many: closing a connection also loses what was queued on it.
const SILENT_TIMEOUTS: u32 = 5;

/// A shard's ends of the queues that join it to the other threads.
pub(crate) struct ShardQueues {
    pub shard: ShardId,
    pub new_connections: crossbeam::channel::Receiver<ShardConnection>,
    pub jobs: Sender<Job>,
    pub reports: Receiver<Report>,
}

/// A shard that has read its disk, and waits for the cluster to be founded.
pub(super) struct OpenedShard {
    queues: ShardQueues,
    wal: Wal,
    replay: Replay,
}

impl ShardQueues {
    pub(super) fn open(self, env: &NodeEnv) -> Result<OpenedShard, Failure> {
        let (shard, settings) = (self.shard, &env.cluster.settings);
        let (snapshot, state) = match load_snapshot(env, shard)? {
            Some((id, state)) => (Some(id), state),
            None => (None, (env.machine.initial)()),
        };
        let seed = getrandom::u64().map_err(std::io::Error::other)?;
        let identity = env.data.identity();
        let config = Config {
            me: env.me,
            disk: identity.member_disk(),
            founders: identity.founders.into_iter().collect(),
            shard,
            settings: settings.clone(),
            seed,
        };
        let mut replay = Replay::new(config, state, snapshot);

        // Enough spares to take back what one compaction frees, so that few are zeroed anew.
        let spares = (settings.log.snapshot_bytes / settings.log.segment_bytes).saturating_add(3);
        let options = Options::default()
            .segment_bytes(settings.log.segment_bytes)
            .spare_segments(spares.min(32) as usize);
        let dir = env.data.wal_dir(shard);
        let mut all_known = true;
        let wal =
            Wal::open(
                &dir,
                env.data.log_id(shard),
                options,
                |position, bytes| match Record::decode(bytes).filter(|_| all_known) {
                    Some(record) => replay.record(position, record),
                    None => all_known = false,
                },
            )?;
        if !all_known {
            return Err(Failure::UnknownRecord { dir });
        }
        if replay.needs_snapshot() {
            if replay.is_alone() {
                return Err(Failure::SnapshotLost { shard });
            }
            tracing::warn!(%shard, "the snapshot is lost: this node votes, and fetches a peer's");
        }
        Ok(OpenedShard {
            queues: self,
            wal,
            replay,
        })
    }
}

fn load_snapshot(env: &NodeEnv, shard: ShardId) -> Result<Option<(SnapshotId, State)>, Failure> {
    let store = env.data.snapshots(shard);
    let loaded = loop {
        match store.load(env.machine.restore) {
            // With no peer to fetch another from, the file is all there is.
            Err(error @ StorageError::DamagedSnapshot { .. }) if env.cluster.nodes.len() > 1 => {
                tracing::error!(%shard, "{error}");
                store.set_aside()?;
            }
            loaded => break loaded?,
        }
    };
    // Only now, since a crash may have left an older snapshot that is the only sound one.
    store.clean()?;
    Ok(loaded)
}

impl OpenedShard {
    /// To be called on the shard's executor.
    pub fn start(self, env: &NodeEnv, cluster_id: ClusterId) -> Result<Shard, Failure> {
        let Self {
            queues,
            wal,
            replay,
        } = self;
        let settings = &env.cluster.settings;
        let links = LinkOptions {
            nodes: env.cluster.nodes.clone(),
            hello: env.hello(cluster_id, Service::Peer, queues.shard),
            credentials: env.keyring.as_peer.clone(),
            levels: env.levels.clone(),
            queue_bytes: settings.limits.peer_queue_bytes,
            silence: SILENT_TIMEOUTS * settings.election.timeout,
        };
        let now = Instant::now();
        let wal_watch = Watch::new(wal.as_raw_fd())?;
        let mut host = ShardHost {
            shard: queues.shard,
            wal,
            links: Links::new(env.me, links),
            clients: Clients::default(),
            jobs: queues.jobs,
            started: now,
            now,
            last_append: now,
            longest_turn: Duration::ZERO,
            recorder: MetricsRecorder::new(
                env.metrics.shards[usize::from(queues.shard.get())].clone(),
                now,
            ),
        };
        Ok(Shard {
            replica: replay.finish(&mut host),
            host,
            wal_watch,
            new_connections: queues.new_connections,
            reports: queues.reports,
            events: Vec::new(),
        })
    }
}

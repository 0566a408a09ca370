//! Bringing a shard back from its snapshot and its log.

use std::task::Waker;
use std::time::{Duration, Instant};

use baton_core::{Job, Now, Options, Quota, Replica, Report, State};
use baton_netio::{ClusterId, Service, Timer};
use baton_tuning::{Cluster, ShardId};
use baton_wal::{Replayed, Scanned, Writer};

use super::clients::Clients;
use super::driver::{Shard, ShardConnection};
use super::host::ShardHost;
use super::machine_thread::MachineLink;
use super::metrics::MetricsRecorder;
use crate::env::NodeEnv;
use crate::error::Failure;
use crate::runtime::spsc::{Receiver, Sender};
use crate::runtime::{LinkOptions, Links};
use crate::storage::{Damage, Loading};

/// The most that the logs of a node take while all of them are empty, in two segments each.
const EMPTY_LOG_BYTES: u64 = 224 << 20;

/// The most that each of a log's first segments takes.
pub(crate) fn first_segment_bytes(cluster: &Cluster) -> u64 {
    EMPTY_LOG_BYTES / 2 / u64::from(cluster.shards)
}

/// A shard's ends of the queues that join it to the other threads.
pub(crate) struct ShardQueues {
    pub shard: ShardId,
    pub waker: Waker,
    pub new_connections: crossbeam::channel::Receiver<ShardConnection>,
    pub jobs: Sender<Job>,
    pub reports: Receiver<Report>,
    pub machine: Option<MachineLink>,
}

/// A shard that has read its disk, and waits for the cluster to be founded.
pub(super) struct OpenedShard {
    queues: ShardQueues,
    wal: Writer,
    replica: Replica,
    longest_silence: Duration,
}

impl ShardQueues {
    /// Opens the shard that has this `index` on its thread.
    pub(super) fn open(
        self,
        env: &NodeEnv,
        index: usize,
        state: State,
    ) -> Result<OpenedShard, Failure> {
        let (shard, settings) = (self.shard, &env.cluster.settings);
        let progress = env.metrics.loading.of(shard);
        let seed = getrandom::u64().map_err(std::io::Error::other)?;
        let options = Options {
            may_idle: index > 0,
            ..env.machines.options(&env.data, &env.cluster, shard, seed)
        };
        let longest_silence = options.longest_silence();
        let snapshots = env.data.snapshots(shard);
        let mut loading = Loading::begin(options, &snapshots, state, |end, input| {
            env.machines.load(shard, end, &mut progress.counting(input))
        })?;

        // Enough spares to take back what one compaction frees, so that few are zeroed anew.
        let spares = (settings.log.snapshot_bytes / settings.log.segment_bytes).saturating_add(3);
        let options = baton_wal::Options::default()
            .segment_bytes(settings.log.segment_bytes)
            .first_segment_bytes(first_segment_bytes(&env.cluster))
            .background_cores(env.placement.spare_cores.iter().copied())
            .spare_segments(spares.min(32) as usize);
        let (dir, id) = (env.data.wal_dir(shard), env.data.log_id(shard));
        let scanned = Scanned::new(&dir, id, options, |found| {
            if let Replayed::Record(_, bytes) = found {
                progress.add(bytes.len());
            }
            loading.visit(found);
        })?;
        let (mut replica, damage) = match loading.into_replica() {
            (Ok(replica), damage) => (replica, damage),
            (Err(reason), damage) => return Err(Failure::not_started(shard, reason, damage)),
        };

        // Only now are files changed.
        for damage in damage {
            tracing::error!(%shard, "healing: {damage}");
            if let Damage::Snapshot(_) = damage {
                snapshots.set_aside()?;
            }
        }
        snapshots.clean()?;
        let wal = scanned.open(index, self.waker.clone())?;
        report_table(env, shard, &replica);
        if let Some(failure) = replica.failure() {
            env.machines.on_failed(shard, failure.clone())?;
        }
        if let Some(link) = &self.machine
            && let Some(runner) = replica.take_runner()
        {
            _ = link.runner.send(runner);
        }
        progress.finish();
        Ok(OpenedShard {
            queues: self,
            wal,
            replica,
            longest_silence,
        })
    }
}

fn report_table(env: &NodeEnv, shard: ShardId, replica: &Replica) {
    let (usage, quota) = replica.usage();
    (env.metrics.shards[usize::from(shard.get())].table).report(usage, quota);
    let is_set = env.cluster.settings.limits.table_bytes.is_some();
    // The shards' levels rise together, so the first speaks for all.
    if is_set && quota == Quota::UNLIMITED && shard.get() == 0 {
        tracing::info!(
            "`limits.table_bytes` is not enforced until the feature level has risen to 2"
        );
    }
}

impl OpenedShard {
    /// To be called on the shard's thread.
    pub fn start(self, env: &NodeEnv, cluster_id: ClusterId) -> Shard {
        let Self {
            queues,
            wal,
            replica,
            longest_silence,
        } = self;
        let settings = &env.cluster.settings;
        let links = LinkOptions {
            nodes: env.cluster.nodes.clone(),
            hello: env.hello(cluster_id, Service::Peer, queues.shard),
            credentials: env.keyring.as_peer.clone(),
            levels: env.levels.clone(),
            queue_bytes: settings.limits.peer_queue_bytes,
            silence: longest_silence,
        };
        let now = Instant::now();
        queues.waker.wake_by_ref();
        let host = ShardHost {
            shard: queues.shard,
            wal,
            links: Links::new(env.me, links),
            clients: Clients::default(),
            jobs: queues.jobs,
            machine: queues.machine,
            machines: env.machines.clone(),
            unsynced: Default::default(),
            now,
            unsealed_since: None,
            suspects: Vec::new(),
            recorder: MetricsRecorder::new(
                env.metrics.shards[usize::from(queues.shard.get())].clone(),
                now,
            ),
        };
        Shard {
            replica,
            host,
            role: (env.roles[usize::from(queues.shard.get())].clone(), None),
            waker: queues.waker,
            timer: Timer::new().expect("a shard's thread has a reactor"),
            new_connections: queues.new_connections,
            reports: queues.reports,
            events: Vec::new(),
            effects: Vec::new(),
            started: now,
            now: Now::default(),
            was_full: false,
            has_followed: false,
        }
    }
}

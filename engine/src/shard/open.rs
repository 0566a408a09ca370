//! Bringing a shard back from its snapshot and its log.

use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use baton_netio::{ClusterId, Service, Watch};
use baton_tuning::ShardId;
use baton_wal::{Options, Wal};

use super::gauge::Gauge;
use super::host::ShardHost;
use super::seats::Seats;
use super::{Arrival, Shard};
use crate::node::Failure;
use crate::node::Site;

use crate::runtime::{LinkPlan, Links, Receiver, Sender};
use crate::storage::StorageError;
use baton_core::SnapshotId;
use baton_core::replica::{Config, Job, Record, Replay, Report, State};

/// A silent peer is suspected after one timeout, and dialled again after this
/// many: closing a connection also loses what was queued on it.
const SILENT_TIMEOUTS: u32 = 5;

/// A shard's ends of the queues that join it to the other threads.
pub(crate) struct ShardPlan {
    pub shard: ShardId,
    pub arrivals: crossbeam::channel::Receiver<Arrival>,
    pub jobs: Sender<Job>,
    pub reports: Receiver<Report>,
}

/// A shard that has read its disk, and waits for the cluster to be founded.
pub(super) struct Opened {
    plan: ShardPlan,
    wal: Wal,
    replay: Replay,
}

impl ShardPlan {
    pub(super) fn open(self, site: &Site) -> Result<Opened, Failure> {
        let (shard, settings) = (self.shard, &site.cluster.settings);
        let (snapshot, state) = match load_snapshot(site, shard)? {
            Some((id, state)) => (Some(id), state),
            None => (None, (site.machine.initial)()),
        };
        let seed = getrandom::u64().map_err(std::io::Error::other)?;
        let identity = site.data.identity();
        let config = Config {
            me: site.me,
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
        let dir = site.data.wal_dir(shard);
        let mut all_known = true;
        let wal = Wal::open(&dir, site.data.log_id(shard), options, |position, bytes| {
            match Record::decode(bytes).filter(|_| all_known) {
                Some(record) => replay.record(position, record),
                None => all_known = false,
            }
        })?;
        if !all_known {
            return Err(Failure::UnknownRecord { dir });
        }
        if replay.needs_snapshot() {
            if replay.is_alone() {
                return Err(Failure::SnapshotLost { shard });
            }
            tracing::warn!(%shard, "the snapshot is lost: this node votes, and fetches a peer's");
        }
        Ok(Opened {
            plan: self,
            wal,
            replay,
        })
    }
}

fn load_snapshot(site: &Site, shard: ShardId) -> Result<Option<(SnapshotId, State)>, Failure> {
    let store = site.data.snapshots(shard);
    let loaded = loop {
        match store.load(site.machine.restore) {
            // With no peer to fetch another from, the file is all there is.
            Err(error @ StorageError::DamagedSnapshot { .. }) if site.cluster.nodes.len() > 1 => {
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

impl Opened {
    /// To be called on the shard's executor.
    pub fn start(self, site: &Site, cluster_id: ClusterId) -> Result<Shard, Failure> {
        let Self { plan, wal, replay } = self;
        let settings = &site.cluster.settings;
        let links = LinkPlan {
            nodes: site.cluster.nodes.clone(),
            hello: site.hello(cluster_id, Service::Peer, plan.shard),
            credentials: site.keyring.as_peer.clone(),
            queue_bytes: settings.limits.peer_queue_bytes,
            silence: SILENT_TIMEOUTS * settings.election.timeout,
        };
        let now = Instant::now();
        let wal_watch = Watch::new(wal.as_raw_fd())?;
        let mut host = ShardHost {
            shard: plan.shard,
            wal,
            links: Links::new(site.me, links),
            seats: Seats::default(),
            jobs: plan.jobs,
            started: now,
            now,
            last_append: now,
            longest_turn: Duration::ZERO,
            gauge: Gauge::new(
                site.dashboard.shards[usize::from(plan.shard.get())].clone(),
                now,
            ),
        };
        Ok(Shard {
            replica: replay.finish(&mut host),
            host,
            wal_watch,
            arrivals: plan.arrivals,
            reports: plan.reports,
            events: Vec::new(),
        })
    }
}

//! A node's metrics. Only a shard's own thread writes its metrics, and only per batch or
//! per sync, so they cost the commands nothing and the shards share nothing.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use baton_core::protocol::{Condition, ShardStatus};
use baton_tuning::{Budget, Cluster, NodeId, ShardId};
use crossbeam::atomic::AtomicCell;
use prometheus::core::Collector;
use prometheus::{
    Gauge, Histogram, HistogramOpts, IntCounter, Opts, Registry, exponential_buckets,
};

use super::custom::Metrics;
use super::loading::LoadProgress;
use super::table::TableMetrics;

/// A shard that has not reported for this long is stuck.
const STUCK_AFTER: Duration = Duration::from_secs(10);

/// Bytes waiting at each stage.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Queues {
    pub requests: usize,
    pub proposals: usize,
    pub unsynced: usize,
    pub peers: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Founding,
    Stuck,
    Mending,
    Abstaining,
    Incomplete,
    Fenced,
    Rebuilding,
    Failed,
    NoVoter,
    NoCoordinator,
    Recovering,
    Ready,
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Founding => "waits for the other founders",
            Self::Stuck => "has stopped running",
            Self::Mending => "is healing damaged files",
            Self::Abstaining => "is healing, and abstains until it is readmitted",
            Self::Incomplete => "has stopped, for lack of a slot that no replica in reach has",
            Self::Fenced => "has diverged, and is fenced",
            Self::Rebuilding => "is being rebuilt from a peer",
            Self::Failed => "has stopped, because its state machine has failed",
            Self::NoVoter => "is not a voter",
            Self::NoCoordinator => "reaches no coordinator",
            Self::Recovering => "is recovering",
            Self::Ready => "is ready",
        })
    }
}

type Reading<T> = (&'static str, &'static str, fn(&ShardStatus, &Queues) -> T);

#[rustfmt::skip]
const GAUGES: [Reading<f64>; 24] = [
    ("decided_slot", "All slots below this one are known to be decided.", |s, _| s.decided.get() as f64),
    ("applied_slot", "All slots below this one are applied.", |s, _| s.applied.get() as f64),
    ("lag_slots", "Slots decided and not applied here.", |s, _| (s.decided - s.applied) as f64),
    ("recovering", "1 while clients are sent elsewhere because of the lag.", |s, _| s.recovering.into()),
    ("voter", "1 if this node counts toward quorums.", |s, _| s.voter.into()),
    ("healing", "1 while this replica is healing, or cannot.", |s, _| (!matches!(s.condition, Condition::Sound | Condition::Fenced | Condition::Failed)).into()),
    ("fenced", "1 while this replica is fenced.", |s, _| (s.condition == Condition::Fenced).into()),
    ("diverged_node", "The lowest id of a node that differs from the majority, or 0.", |s, _| s.diverged.first().map_or(0, |id| id.get()).into()),
    ("disputed", "1 if replicas differ, and none has a majority.", |s, _| s.disputed.is_some().into()),
    ("coordinator", "The coordinator's node id, or 0.", |s, _| s.coordinator.map_or(0, |id| id.get()).into()),
    ("membership_epoch", "Membership changes so far.", |s, _| s.epoch.into()),
    ("feature_level", "The feature level in effect.", |s, _| s.level.0.into()),
    ("machine_version", "The state machine's version in effect.", |s, _| s.version.0.into()),
    ("machine_failed", "1 if the state machine has failed, and applies nothing more.", |s, _| s.failure.is_some().into()),
    ("apply_backlog_bytes", "Slots that the state machine has been given, and has not applied.", |s, _| s.backlog_bytes as f64),
    ("watchers", "Connections that watch the change stream.", |s, _| s.watchers as f64),
    ("relaying", "1 while this coordinator has followers pass its batches on.", |s, _| (!s.relay_chain.is_empty()).into()),
    ("last_activation_seconds", "From standing to serving, the last time.", |s, _| s.last_activation.as_secs_f64()),
    ("waiting_log_bytes", "Log that is held and not applied.", |s, _| s.waiting_bytes as f64),
    ("recovery_budget_bytes_per_second", "The node's recovery budget, over all shards.", |s, _| match s.budget {
        Budget::BytesPerSecond(rate) => rate as f64,
        Budget::Unlimited => f64::INFINITY,
    }),
    ("request_queue_bytes", "Clients' requests that await an answer.", |_, q| q.requests as f64),
    ("proposal_queue_bytes", "Writes that the coordinator has yet to propose.", |_, q| q.proposals as f64),
    ("wal_queue_bytes", "Records that are not durable yet.", |_, q| q.unsynced as f64),
    ("peer_queue_bytes", "Messages that wait to go to peers.", |_, q| q.peers as f64),
];

#[rustfmt::skip]
const COUNTERS: [Reading<u64>; 11] = [
    ("damage_found_total", "How often files were found damaged or rolled back.", |s, _| s.damage_found),
    ("commands_total", "Commands applied.", |s, _| s.commands),
    ("events_total", "Events that the state machine has ever emitted.", |s, _| s.events),
    ("apply_stalls_total", "Calls of the state machine that outlasted the election timeout.", |s, _| s.apply_stalls),
    ("activations_total", "How often this node has become coordinator.", |s, _| s.activations),
    ("relayed_slots_total", "Slots that this coordinator has had a follower pass on.", |s, _| s.relayed_slots),
    ("resent_slots_total", "Relayed slots that it has had to send again.", |s, _| s.resent_slots),
    ("early_suspicions_total", "Coordinators suspected before the election timeout.", |s, _| s.early_suspicions),
    ("false_suspicions_total", "Those of them that were heard again within the timeout.", |s, _| s.false_suspicions),
    ("recovery_fetched_bytes_total", "Log and snapshots fetched by the recovery core.", |s, _| s.recovered_bytes),
    ("snapshots_installed_total", "Snapshots installed from peers.", |s, _| s.snapshots_installed),
];

pub(crate) struct ShardMetrics {
    pub commit: Histogram,
    pub sync: Histogram,
    pub batch_bytes: Histogram,
    pub coordinator_changes: IntCounter,
    pub failed_queries: IntCounter,
    /// The recovery thread writes these two.
    pub served_bytes: IntCounter,
    pub scrubbed_bytes: IntCounter,
    pub table: TableMetrics,
    gauges: [Gauge; GAUGES.len()],
    counters: [IntCounter; COUNTERS.len()],
    node: NodeId,
    created: Instant,
    health: AtomicCell<Health>,
    /// When that last changed, in milliseconds since `created`.
    changed: AtomicCell<u64>,
    /// Milliseconds from `created` to the last report.
    reported: AtomicCell<u64>,
}

impl ShardMetrics {
    fn new(registry: &Registry, node: NodeId, shard: ShardId) -> Self {
        let options = |name: &str, help: &str| {
            Opts::new(name, help)
                .namespace("baton")
                .const_label("shard", shard.to_string())
        };
        let counter = |name, help| register(registry, IntCounter::with_opts(options(name, help)));
        let histogram = |name, help, least, count| {
            let options = exponential_buckets(least, 2.0, count)
                .map(|buckets| HistogramOpts::from(options(name, help)).buckets(buckets));
            register(registry, options.and_then(Histogram::with_opts))
        };
        let latency = |name, help| histogram(name, help, 62.5e-6, 18);
        Self {
            commit: latency(
                "commit_seconds",
                "From this node's vote in a slot to its applying it.",
            ),
            sync: latency(
                "wal_sync_seconds",
                "From a record's appending to its being durable.",
            ),
            batch_bytes: histogram("batch_bytes", "The size of the batches applied.", 64.0, 16),
            coordinator_changes: counter(
                "coordinator_changes_total",
                "New rounds that this node has followed or led.",
            ),
            failed_queries: counter(
                "failed_queries_total",
                "Queries on which the state machine failed.",
            ),
            served_bytes: counter(
                "recovery_served_bytes_total",
                "Log and snapshots sent by the recovery core.",
            ),
            scrubbed_bytes: counter(
                "scrubbed_bytes_total",
                "Log and snapshots read back and verified.",
            ),
            table: TableMetrics::new(|name, help| {
                register(registry, Gauge::with_opts(options(name, help)))
            }),
            gauges: GAUGES
                .map(|(name, help, _)| register(registry, Gauge::with_opts(options(name, help)))),
            counters: COUNTERS.map(|(name, help, _)| counter(name, help)),
            node,
            created: Instant::now(),
            health: AtomicCell::new(Health::Founding),
            changed: AtomicCell::new(0),
            reported: AtomicCell::new(0),
        }
    }

    pub fn report(&self, status: &ShardStatus, queues: &Queues) {
        for (gauge, (.., read)) in self.gauges.iter().zip(GAUGES) {
            gauge.set(read(status, queues));
        }
        for (counter, (.., read)) in self.counters.iter().zip(COUNTERS) {
            counter.inc_by(read(status, queues).saturating_sub(counter.get()));
        }
        self.reported
            .store(self.created.elapsed().as_millis() as u64);
        let is_read_replica = status.member && status.read_replicas.contains(&self.node);
        let health = match status.condition {
            Condition::Sound if !status.voter && !is_read_replica => Health::NoVoter,
            Condition::Sound if status.coordinator.is_none() => Health::NoCoordinator,
            Condition::Sound if status.recovering => Health::Recovering,
            Condition::Sound => Health::Ready,
            Condition::Abstaining => Health::Abstaining,
            Condition::Incomplete => Health::Incomplete,
            Condition::Fenced => Health::Fenced,
            Condition::Rebuilding => Health::Rebuilding,
            Condition::Failed => Health::Failed,
            _ => Health::Mending,
        };
        if self.health.load() != health {
            self.changed.store(self.reported.load());
            self.health.store(health);
        }
    }

    #[cfg(feature = "server")]
    pub fn has_lacked_coordinator_for(&self, time: Duration) -> bool {
        self.health() == Health::NoCoordinator
            && self.created.elapsed() >= Duration::from_millis(self.changed.load()) + time
    }

    pub(super) fn health(&self) -> Health {
        let health = self.health.load();
        let reported = Duration::from_millis(self.reported.load());
        let silence = self.created.elapsed().saturating_sub(reported);
        if health != Health::Founding && silence >= STUCK_AFTER {
            Health::Stuck
        } else {
            health
        }
    }
}

/// The metrics of all of a node's shards.
pub(crate) struct NodeMetrics {
    pub(super) registry: Registry,
    pub custom: Metrics,
    /// By shard.
    pub shards: Vec<Arc<ShardMetrics>>,
    pub certificate_expiry: Gauge,
    pub loading: LoadProgress,
}

impl NodeMetrics {
    pub fn new(cluster: &Cluster, node: NodeId, loading: LoadProgress) -> Self {
        let custom = Metrics::default();
        let registry = custom.registry.clone();
        let new = |shard| Arc::new(ShardMetrics::new(&registry, node, shard));
        let shards = cluster.shard_ids().map(new).collect();
        let expiry = Gauge::new(
            "baton_certificate_expiry_timestamp_seconds",
            "When the first of the node's certificates ends, or +Inf without TLS.",
        );
        Self {
            certificate_expiry: register(&registry, expiry),
            registry,
            custom,
            shards,
            loading,
        }
    }
}

fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> M {
    let registered =
        metric.and_then(|metric| registry.register(Box::new(metric.clone())).map(|()| metric));
    registered.expect("the metrics have valid and distinct names")
}

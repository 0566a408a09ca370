//! The size of a shard's table, for `/metrics` and for the Redis front end.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use baton_core::{Quota, Usage};
use prometheus::Gauge;

pub(crate) struct TableMetrics {
    bytes: Gauge,
    keys: Gauge,
    keys_with_deadline: Gauge,
    quota: Gauge,
    scripts: Gauge,
    mean_deadline: AtomicU64,
    dropped_scripts: AtomicU64,
}

impl TableMetrics {
    /// `gauge` registers one, given its name and its help.
    pub(super) fn new(gauge: impl Fn(&str, &str) -> Gauge) -> Self {
        let metrics = Self {
            bytes: gauge("table_bytes", "The table's size, as the quota counts it."),
            keys: gauge("table_keys", "The keys that the table stores."),
            keys_with_deadline: gauge("table_expiring_keys", "The keys that have a deadline."),
            quota: gauge(
                "table_quota_bytes",
                "This shard's share of the quota, or +Inf.",
            ),
            scripts: gauge("table_scripts", "The Lua scripts that the table knows."),
            mean_deadline: AtomicU64::new(0),
            dropped_scripts: AtomicU64::new(0),
        };
        metrics.report(Usage::default(), Quota::UNLIMITED);
        metrics
    }

    pub fn report(&self, usage: Usage, quota: Quota) {
        self.bytes.set(usage.bytes as f64);
        self.keys.set(usage.keys as f64);
        (self.keys_with_deadline).set(usage.keys_with_deadline as f64);
        (self.mean_deadline).store(usage.mean_deadline.as_millis(), Relaxed);
        self.scripts.set(usage.scripts as f64);
        self.dropped_scripts.store(usage.dropped_scripts, Relaxed);
        self.quota.set(match quota {
            Quota::UNLIMITED => f64::INFINITY,
            Quota(bytes) => bytes as f64,
        });
    }
}

#[cfg(feature = "server")]
impl TableMetrics {
    pub fn usage(&self) -> Usage {
        Usage {
            bytes: self.bytes.get() as u64,
            keys: self.keys.get() as u64,
            keys_with_deadline: self.keys_with_deadline.get() as u64,
            mean_deadline: baton_core::Timestamp::from_millis(self.mean_deadline.load(Relaxed)),
            scripts: self.scripts.get() as u64,
            dropped_scripts: self.dropped_scripts.load(Relaxed),
        }
    }

    pub fn has_quota(&self) -> bool {
        self.quota.get().is_finite()
    }
}

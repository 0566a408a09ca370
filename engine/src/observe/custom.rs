//! An application's own metrics, which a node serves beside Baton's.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use baton_tuning::ShardId;
use prometheus::{IntCounter, Opts, Registry};

/// Makes metrics that appear on a node's `/metrics`. Asking for a name again gives the same metric.
#[derive(Clone, Default)]
pub struct Metrics {
    pub(super) registry: Registry,
    made: Arc<Mutex<BTreeMap<Key, Made>>>,
    shard: Option<ShardId>,
}

/// A name, and a label.
type Key = (String, Option<ShardId>);

#[derive(Clone)]
enum Made {
    Counter(Counter),
    Gauge(Gauge),
}

/// A number that only rises.
#[derive(Clone, Debug)]
pub struct Counter(IntCounter);

/// A number that is set.
#[derive(Clone, Debug)]
pub struct Gauge(prometheus::Gauge);

/// A metric's name is malformed, is Baton's own, or is taken by one of another kind or description.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot add the metric {name:?}: {cause}")]
pub struct MetricError {
    name: String,
    cause: String,
}

impl Counter {
    /// Adds `count`.
    pub fn add(&self, count: u64) {
        self.0.inc_by(count);
    }
}

impl Gauge {
    /// Sets it to `value`.
    pub fn set(&self, value: f64) {
        self.0.set(value);
    }
}

fn error(name: &str, cause: impl ToString) -> MetricError {
    let (name, cause) = (name.to_owned(), cause.to_string());
    MetricError { name, cause }
}

const OTHER_KIND: &str = "a metric of another kind has that name";

impl Metrics {
    pub(crate) fn of_shard(&self, shard: ShardId) -> Self {
        let shard = Some(shard);
        Self {
            shard,
            ..self.clone()
        }
    }

    /// The counter `name`, which `help` describes.
    pub fn counter(&self, name: &str, help: &str) -> Result<Counter, MetricError> {
        let make = |options| IntCounter::with_opts(options).map(|it| Made::Counter(Counter(it)));
        match self.metric(name, help, make)? {
            Made::Counter(counter) => Ok(counter),
            Made::Gauge(_) => Err(error(name, OTHER_KIND)),
        }
    }

    /// The gauge `name`, which `help` describes.
    pub fn gauge(&self, name: &str, help: &str) -> Result<Gauge, MetricError> {
        let make = |options| prometheus::Gauge::with_opts(options).map(|it| Made::Gauge(Gauge(it)));
        match self.metric(name, help, make)? {
            Made::Gauge(gauge) => Ok(gauge),
            Made::Counter(_) => Err(error(name, OTHER_KIND)),
        }
    }

    fn metric(
        &self,
        name: &str,
        help: &str,
        make: impl FnOnce(Opts) -> prometheus::Result<Made>,
    ) -> Result<Made, MetricError> {
        if name.starts_with("baton_") {
            return Err(error(
                name,
                "names that start with `baton_` are Baton's own",
            ));
        }
        let mut made = self.made.lock().unwrap_or_else(PoisonError::into_inner);
        let key = (name.to_owned(), self.shard);
        if let Some(metric) = made.get(&key) {
            return Ok(metric.clone());
        }
        let labels = self
            .shard
            .map(|shard| ("shard".to_owned(), shard.to_string()));
        let options = Opts::new(name, help).const_labels(labels.into_iter().collect());
        let metric = make(options).map_err(|cause| error(name, cause))?;
        let is_other_kind =
            |it: &Made| std::mem::discriminant(it) != std::mem::discriminant(&metric);
        if made
            .iter()
            .any(|(key, it)| key.0 == name && is_other_kind(it))
        {
            return Err(error(name, OTHER_KIND));
        }
        let registered = match metric.clone() {
            Made::Counter(Counter(it)) => self.registry.register(Box::new(it)),
            Made::Gauge(Gauge(it)) => self.registry.register(Box::new(it)),
        };
        registered.map_err(|cause| error(name, cause))?;
        Ok(made.entry(key).or_insert(metric).clone())
    }
}

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Metrics")
            .field("shard", &self.shard)
            .finish_non_exhaustive()
    }
}

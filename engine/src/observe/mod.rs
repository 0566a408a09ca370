//! What a node shows on its `admin` address: metrics, health and readiness.

mod custom;
#[cfg(feature = "fuzz")]
pub(crate) mod fuzz;
mod http;
mod loading;
mod metrics;
mod table;

pub use self::custom::{Counter, Gauge, MetricError, Metrics};
pub(crate) use self::http::AdminPort;
pub(crate) use self::loading::LoadProgress;
pub(crate) use self::metrics::{NodeMetrics, Queues, ShardMetrics};

//! What a node shows on its `admin` address: metrics, health and readiness.

mod http;
mod metrics;

pub(crate) use self::http::AdminPort;
pub(crate) use self::metrics::{NodeMetrics, Queues, ShardMetrics};

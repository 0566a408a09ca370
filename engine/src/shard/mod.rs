//! The shard threads, and the replicas that they drive.

mod clients;
mod driver;
mod host;
mod logging;
mod metrics;
mod open;
mod stopwatch;
mod thread;

#[cfg(feature = "server")]
pub(crate) use self::clients::CLIENT_LIMITS;
pub(crate) use self::driver::ShardConnection;
pub(crate) use self::open::ShardQueues;
#[cfg(feature = "server")]
pub(crate) use self::thread::FrontEnd;
pub(crate) use self::thread::{MakeFrontEnd, ShardThread};

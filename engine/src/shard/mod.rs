//! The shard threads, and the replicas that they drive.

mod client_link;
mod clients;
mod driver;
mod host;
mod logging;
mod machine_thread;
mod metrics;
mod open;
mod stopwatch;
mod thread;

pub(crate) use self::driver::ShardConnection;
pub(crate) use self::machine_thread::MachineThread;
pub(crate) use self::open::ShardQueues;
#[cfg(feature = "server")]
pub(crate) use self::open::first_segment_bytes;
#[cfg(feature = "server")]
pub(crate) use self::thread::FrontEnd;
pub(crate) use self::thread::{MakeFrontEnd, ShardThread};

//! What is sent and stored. Every layout here is a released format: `docs/contributing/formats.md`
//! says how one may grow.

mod client;
mod configuration;
pub(crate) mod entry;
mod peer;
mod record;
mod run;
mod status;
mod stop;
mod transfer;

pub use client::*;
pub use configuration::*;
pub use peer::*;
pub use record::Record;
pub use run::*;
pub use status::ShardStatus;
pub use stop::StopReason;
pub use transfer::*;

//! What is sent and stored. Every layout here is a released format: `docs/contributing/formats.md`
//! says how one may grow.

mod change;
mod client;
mod configuration;
mod discovery;
#[doc(hidden)]
pub mod entry;
mod healing;
mod member;
mod peer;
mod record;
mod run;
mod status;
mod stop;
mod transfer;

pub use change::*;
pub use client::*;
pub use configuration::*;
pub use discovery::Description;
pub use healing::*;
pub use member::*;
pub use peer::*;
pub use record::{Order, Record};
pub use run::*;
pub use status::{Condition, ShardStatus};
pub use stop::StopReason;
pub use transfer::*;

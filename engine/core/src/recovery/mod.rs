//! Recovery: how a replica gets the values and the state that it has missed, while it goes on
//! voting, and coordinating if it is the coordinator.
//!
//! [`catch_up`] decides what to ask of whom, [`values`] takes the answers, [`donor`] gives them,
//! [`snapshots`], [`syncs`] and [`backlog`] bound the log, and [`transfers`] moves the bytes under the budget.

mod backlog;
mod catch_up;
pub(crate) mod donor;
mod retention;
mod snapshots;
mod syncs;
mod transfers;
mod values;

pub(crate) use backlog::Backlog;
pub(crate) use catch_up::CatchUp;
pub(crate) use retention::Retention;
pub(crate) use snapshots::Snapshots;
pub(crate) use syncs::Syncs;
pub use transfers::{Scrubbed, TransferIo, TransferSettings, Transfers, Unreadable};

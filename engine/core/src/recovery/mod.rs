//! Recovery: how a replica gets the values and the state that it has missed, while it goes on
//! voting, and coordinating if it is the coordinator.
//!
//! [`catch_up`] decides what to ask of whom, [`values`] takes the answers, [`donor`] gives them,
//! [`snapshots`] bounds the log, and [`transfers`] moves the bytes under the budget.

mod catch_up;
pub(crate) mod donor;
mod snapshots;
mod transfers;
mod values;

pub(crate) use catch_up::CatchUp;
pub(crate) use snapshots::Snapshots;
pub use transfers::{Scrubbed, TransferIo, TransferSettings, Transfers, Unreadable};

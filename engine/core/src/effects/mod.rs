//! What comes out of a replica.

mod job;
mod notice;
mod outbox;
mod retry;

pub use job::{Job, Report, Want};
pub use notice::{Notice, Regions, StandReason, StepDownReason, Waiver};
pub use outbox::Effect;
pub(crate) use outbox::Outbox;
pub(crate) use retry::Retry;

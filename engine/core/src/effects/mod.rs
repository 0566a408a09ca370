//! What comes out of a replica.

mod job;
mod notice;
mod outbox;
mod retry;

pub use job::{Damaged, Job, Report, Scrub, Sharing, Want};
pub use notice::{AbstainReason, Notice, Regions, Shortfall, StandReason, StepDownReason, Waiver};
pub use outbox::Effect;
pub(crate) use outbox::Outbox;
pub(crate) use retry::Retry;

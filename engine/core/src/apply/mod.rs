//! Applying decided slots. Duplicates, order and replies are all settled here, on each replica,
//! because the coordinator may have no state to do it with.

mod applier;
mod digests;
mod dynamic;
#[warn(missing_docs)]
mod machine;
mod replies;
mod sessions;
mod slice;
mod state;

pub(crate) use applier::Applier;
pub(crate) use digests::RecentDigests;
pub use machine::{Context, Snapshot, StateMachine, Tidying};
pub(crate) use sessions::Outcome;
pub use sessions::SessionLimits;
pub(crate) use slice::Slice;
pub use state::{FrozenState, State};

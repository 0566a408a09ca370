//! Applying decided slots. Duplicates, order and replies are all settled here, on each replica,
//! because the coordinator may have no state to do it with.
//!
//! An [`Applier`] in the replica gives tasks to a [`Runner`], which has the [`State`] and may be on
//! another thread.

mod applier;
mod digests;
mod dynamic;
mod events;
mod failure;
#[warn(missing_docs)]
mod machine;
mod metadata;
mod progress;
mod replies;
mod runner;
mod runs;
mod sessions;
mod slice;
mod state;
mod tasks;
#[warn(missing_docs)]
mod typed;

pub(crate) use applier::Applier;
pub(crate) use digests::RecentDigests;
pub(crate) use events::EventLog;
pub use failure::{Call, Fault, MachineFailure};
pub use machine::{Context, Snapshot, StateMachine, Tidying};
pub use progress::{Commit, Durability, StoreOwner};
pub(crate) use runner::QUERY_SLICE_BYTES;
pub use runner::Runner;
pub use sessions::{Outcome, SessionLimits};
pub(crate) use slice::Slice;
pub use state::{FrozenState, Halt, State};
pub use tasks::{Applied, Done, ReadKey, Received, Task};
pub use typed::*;

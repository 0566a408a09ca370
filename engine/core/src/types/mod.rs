//! The values that every part speaks in. The words are the paper's, except that its consensus
//! instance is called a slot.

mod application;
mod batch;
mod delay;
mod holdings;
mod keys;
mod level;
mod membership;
mod quota;
mod round;
mod time;
mod units;

pub use application::{EventNumber, FencingToken, StreamPosition, Version};
pub use batch::Batch;
pub use delay::Countdown;
pub(crate) use delay::Delay;
pub use holdings::{Certainty, Holding, Holdings, Source, Span};
pub use keys::shard_of;
pub use level::Level;
pub use membership::{Membership, NodeSet};
pub use quota::{Quota, Usage};
pub use round::{Epoch, Mark, Round};
pub use time::{Moment, Now, Timestamp};
pub(crate) use units::number;
pub use units::{Position, Slot, SnapshotId};

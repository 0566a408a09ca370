//! How much a state machine holds, and may hold.

use super::Timestamp;

/// The most bytes that one shard's state may take.
///
/// The coordinator stamps each batch with its own, as it does with the time. So replicas agree on
/// it whatever their settings are, and neither a snapshot nor a new coordinator has to know the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota(pub u64);

impl Quota {
    pub const UNLIMITED: Self = Self(u64::MAX);
}

/// The size of one shard's table, with the keys that have expired and are not freed yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// What is compared with the [`Quota`].
    pub bytes: u64,
    pub keys: u64,
    pub keys_with_deadline: u64,
    pub mean_deadline: Timestamp,
    pub scripts: u64,
    /// It changes whenever a script leaves the cache.
    pub dropped_scripts: u64,
}

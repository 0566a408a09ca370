//! Feature levels, which let formats grow while older builds are still running.

use std::fmt;

use baton_tuning::Settings;

/// Numbers the sets of formats that builds understand. Each includes those below it.
///
/// A message of a level goes only to a peer or client whose handshake shows that level. Log
/// contents of a level are written only once the shard's configuration has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
// Archives carry it between nodes, and JSON to administrators.
#[derive(
    rkyv::Archive, rkyv::Serialize, rkyv::Deserialize, serde::Serialize, serde::Deserialize,
)]
pub struct Level(pub u16);

impl Level {
    /// The formats of the first release.
    pub const FIRST: Self = Self(1);
    /// Adds the level itself, idle heartbeats, the status as JSON, the quota in batches, and all
    /// that healing sends and stores.
    pub const SECOND: Self = Self(2);
    /// The highest that this build supports.
    pub const LATEST: Self = Self::SECOND;

    /// This level, unless the operator holds the cluster at a lower one.
    #[doc(hidden)]
    pub fn allowed_by(self, settings: &Settings) -> Self {
        let limit = settings.upgrade.max_level;
        limit.map_or(self, |limit| self.min(Self(limit.get())))
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

//! What a replica cannot go on from.

use baton_tuning::ShardId;

use crate::types::{Level, Slot, Version};

/// Why a replica stops, or does not start. Skipping what it does not understand would make it
/// differ from the others in silence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StopReason {
    #[error("the log was written by a later version of Baton: run that version")]
    UnknownRecord,
    #[error(
        "slot {0} holds an entry that this version of Baton does not understand: run a later version"
    )]
    UnknownEntry(Slot),
    #[error(
        "the cluster has decided a configuration that this version of Baton does not understand: run a later version"
    )]
    UnknownBarrier,
    #[error(
        "the cluster is at feature level {needed}, and this version of Baton supports only {supported}: run a later version"
    )]
    LevelTooHigh { needed: Level, supported: Level },
    #[error(
        "the cluster is at version {needed} of the state machine, and this build has only version {supported}: run a later build"
    )]
    VersionTooHigh { needed: Version, supported: Version },
    #[error(
        "the snapshot of shard {0} is missing, and there is no other node to fetch it from: put the file back, or run `baton restore` with a backup"
    )]
    SnapshotLost(ShardId),
    #[error(
        "its log is damaged from slot {0} on, and there is no other node to mend it from: put the files back, or run `baton restore` with a backup"
    )]
    RecordsLost(Slot),
}

impl StopReason {
    pub(crate) fn check_version(needed: Version, supported: Version) -> Result<(), Self> {
        let error = Self::VersionTooHigh { needed, supported };
        (needed <= supported).then_some(()).ok_or(error)
    }

    pub(crate) fn check_level(needed: Level, supported: Level) -> Result<(), Self> {
        let error = Self::LevelTooHigh { needed, supported };
        (needed <= supported).then_some(()).ok_or(error)
    }
}

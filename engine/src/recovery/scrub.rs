//! The scrub that is under way, on real files.

use baton_core::{Scrub, Scrubbed};
use baton_tuning::ShardId;
use baton_wal::{Position, Scrubber};

use crate::storage::{DataDir, SnapshotScrub, StorageError};

pub(super) enum FileScrub {
    Log(Box<Scrubber>),
    Snapshot(SnapshotScrub),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ScrubError {
    #[error("{0}")]
    Damage(String),
    /// It says nothing of the files, and the next pass tries again.
    #[error(transparent)]
    Other(StorageError),
}

impl From<StorageError> for ScrubError {
    fn from(error: StorageError) -> Self {
        match error.is_snapshot_damage() || matches!(error, StorageError::SnapshotMissing { .. }) {
            true => Self::Damage(error.to_string()),
            false => Self::Other(error),
        }
    }
}

impl FileScrub {
    pub fn begin(data: &DataDir, shard: ShardId, scrub: &Scrub) -> Result<Self, ScrubError> {
        match scrub {
            Scrub::Log(records) => {
                if shard.get() == 0 {
                    data.mend_identity()?;
                }
                let [first, last] =
                    [records.start(), records.end()].map(|it| Position::from_bits(it.0));
                let (dir, id) = (data.wal_dir(shard), data.log_id(shard));
                Ok(Self::Log(Scrubber::new(&dir, id, first..=last).into()))
            }
            Scrub::Snapshot(id) => Ok(Self::Snapshot(data.snapshots(shard).scrub(id.slot)?)),
        }
    }

    pub fn step(&mut self, most_bytes: usize) -> Result<Scrubbed, ScrubError> {
        let (bytes, is_finished) = match self {
            Self::Snapshot(snapshot) => return Ok(snapshot.step(most_bytes)?),
            Self::Log(log) => match log.step(most_bytes).map_err(StorageError::from)? {
                baton_wal::Scrubbed::Read(bytes) => (bytes, false),
                baton_wal::Scrubbed::Finished(bytes) => (bytes, true),
                baton_wal::Scrubbed::Damaged(it) => return Err(ScrubError::Damage(it.to_string())),
            },
        };
        Ok(Scrubbed { bytes, is_finished })
    }
}

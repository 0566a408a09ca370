//! Replaying one shard's files through whatever damage they have. It changes none of them, though a
//! state on disk moves on.

use std::io::{self, Read};
use std::time::SystemTime;

use baton_core::protocol::StopReason;
use baton_core::{Loss, Moment, Now, Options, Position, Replay, Replica, Slot, SnapshotId, State};
use baton_wal::Replayed;

use super::error::StorageError;
use super::snapshot::SnapshotStore;

/// How much damage is named. The rest is only counted.
const MOST_NAMED: usize = 8;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Damage {
    #[error(transparent)]
    Snapshot(StorageError),
    #[error("{0}")]
    Log(baton_wal::Damage),
}

pub(crate) struct Loading {
    replay: Result<Replay, StopReason>,
    /// The one that it has begun with.
    pub snapshot: Option<SnapshotId>,
    pub damage: Vec<Damage>,
}

impl Loading {
    /// Begins with the newest intact snapshot, or else with `state` as it has been opened. `load`
    /// makes another state in memory.
    pub fn begin(
        options: Options,
        snapshots: &SnapshotStore,
        mut state: State,
        mut load: impl FnMut(Slot, &mut dyn Read) -> io::Result<State>,
    ) -> Result<Self, StorageError> {
        let mut damaged = Vec::new();
        let id = if state.is_on_disk() {
            let (applied, mut later) = (state.applied(), None);
            let id = snapshots.read_intact(&mut damaged, |file| {
                // An installation has been cut off, or the node was restored from a backup.
                if file.id().slot > applied {
                    file.restore(|_| Ok(()))?;
                    later = Some(file.id().slot);
                }
                Ok(file.id())
            })?;
            // Damage that shows only now ends the start, since it leaves half a state.
            if let Some(end) = later {
                snapshots
                    .open(end)?
                    .restore(|input| state.load(end, input))?;
            }
            id
        } else {
            snapshots.read_intact(&mut damaged, |file| {
                state = file.restore(|input| load(file.id().slot, input))?;
                Ok(file.id())
            })?
        };
        let mut loading = Self {
            replay: Replay::new(options, state, id),
            snapshot: id,
            damage: Vec::new(),
        };
        (damaged.into_iter())
            .for_each(|error| loading.note(Loss::Snapshot, Damage::Snapshot(error)));
        Ok(loading)
    }

    fn note(&mut self, loss: Loss, damage: Damage) {
        if let Ok(replay) = &mut self.replay {
            replay.damage(loss);
        }
        if self.damage.len() < MOST_NAMED {
            self.damage.push(damage);
        }
    }

    /// Takes the next thing that the log holds.
    pub fn visit(&mut self, found: Replayed<'_>) {
        match found {
            Replayed::Record(at, bytes) => {
                let replay = self.replay.as_mut().ok();
                if let Some(Err(reason)) = replay.map(|it| it.record(Position(at.to_bits()), bytes))
                {
                    self.replay = Err(reason);
                }
            }
            Replayed::Damage(damage) => {
                let loss = match damage.loss {
                    baton_wal::Loss::Nothing => Loss::Framing,
                    baton_wal::Loss::Records => Loss::Records,
                };
                self.note(loss, Damage::Log(damage.clone()));
            }
        }
    }

    pub fn into_replay(self) -> Result<Replay, StopReason> {
        self.replay
    }

    pub fn into_replica(self) -> (Result<Replica, StopReason>, Vec<Damage>) {
        let now = Now {
            moment: Moment::default(),
            wall_clock: SystemTime::now().into(),
        };
        (
            self.replay.and_then(|it| Replica::new(it, now)),
            self.damage,
        )
    }
}

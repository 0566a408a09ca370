//! Reading the state out of a surviving node's data directory, which stays as it is.

use std::io::{self, Read};

use baton_core::founding::SourceId;
use baton_core::protocol::{Record, StopReason};
use baton_core::{MachineFailure, Options, Replay, Salvage, Slot, State, StoreOwner};
use baton_tuning::{Cluster, ShardId};
use baton_wal::{Reader, Replayed};
use xxhash_rust::xxh3::Xxh3;

use super::error::Cause;
use crate::application::{Application, ShardInfo};
use crate::error::Failure;
use crate::machines::Machines;
use crate::observe::Metrics;
use crate::storage::{DataDir, Loading, Restoration, StorageError, StoreCopy};

/// Whether a survivor may lack slots which it knew to be decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Gaps {
    Refuse,
    Accept,
}

pub(super) struct Survivor<'a> {
    dir: DataDir,
    gaps: Gaps,
    cluster: &'a Cluster,
    application: &'a Application,
    /// Of all that has been read. What is written would not do: one state has many snapshots.
    digest: Xxh3,
}

/// Why a shard's last slots cannot be applied.
#[derive(Debug, thiserror::Error)]
enum SalvageError {
    #[error(transparent)]
    Stopped(#[from] StopReason),
    #[error(transparent)]
    Failed(#[from] MachineFailure),
    #[error(transparent)]
    Unreadable(#[from] Cause),
}

impl<'a> Survivor<'a> {
    pub fn new(
        dir: DataDir,
        gaps: Gaps,
        cluster: &'a Cluster,
        application: &'a Application,
    ) -> Result<Self, Cause> {
        let path = dir.path();
        let Some(cluster_id) = dir.identity().cluster_id() else {
            return Err(Cause::NeverFounded(path.to_owned()));
        };
        tracing::warn!(
            "{path:?} is one node's directory, not a backup. Acknowledged writes that had not reached \
             this node are missing: the last few, or more if it lagged or was down. A few writes \
             that were never acknowledged may be present"
        );
        let mut digest = Xxh3::new();
        digest.update(&cluster_id.0.to_le_bytes());
        // Founders that skip different commands get different states.
        let mut skips = Vec::from_iter(cluster.settings.skips.iter().map(|it| {
            [
                it.shard.get().into(),
                it.slot,
                it.command.into(),
                it.checksum.into(),
            ]
        }));
        skips.sort_unstable();
        (skips.iter().flatten()).for_each(|it| digest.update(&it.to_le_bytes()));
        Ok(Self {
            dir,
            gaps,
            cluster,
            application,
            digest,
        })
    }

    pub fn source_id(&self) -> SourceId {
        SourceId(self.digest.digest128())
    }

    /// Gives `target` a snapshot of `shard`, with every slot below the one returned.
    pub fn salvage(&mut self, shard: ShardId, target: &Restoration) -> Result<Slot, Cause> {
        let store = target.copy_store(shard, &self.dir.machine_dir(shard))?;
        let salvage = self.apply_all(shard, &store)?;
        self.check(shard, &salvage)?;
        let (end, unconfirmed, left_out) = (salvage.end, salvage.unconfirmed, salvage.left_out);
        tracing::info!(%shard, "restoring {end} slots, the last {unconfirmed} of them unconfirmed");
        if left_out > 0 {
            tracing::warn!(%shard, "at least {left_out} later slots are lost: this node has a gap before them");
        }
        let image = salvage.state.for_new_cluster();
        (target.snapshots(shard)).write(end, |output| image.write_to(output))?;
        Ok(end)
    }

    fn check(&self, shard: ShardId, salvage: &Salvage) -> Result<(), Cause> {
        let (path, end, decided) = (self.dir.path().to_owned(), salvage.end, salvage.decided);
        match self.gaps {
            _ if salvage.divergence.is_some() => Err(Cause::Diverged { path, shard }),
            Gaps::Refuse if salvage.is_end_lost => Err(Cause::EndLost { path, shard }),
            Gaps::Refuse if end < decided => Err(Cause::Gap {
                path,
                shard,
                end,
                decided,
            }),
            _ => Ok(()),
        }
    }

    fn apply_all(&mut self, shard: ShardId, store: &StoreCopy) -> Result<Salvage, Cause> {
        let replay = self.replay(shard, store)?;
        if replay.needs_snapshot() {
            let path = self.dir.path().to_owned();
            return Err(Cause::StateLost { path, shard });
        }
        let dir = self.dir.wal_dir(shard);
        let mut reader = Reader::new(&dir, self.dir.log_id(shard));
        let salvage = Salvage::of::<SalvageError>(replay, |position| {
            let record = reader.read(baton_wal::Position::from_bits(position.0));
            let batch =
                (record.map_err(Cause::from)?).and_then(|it| Record::decode(&it)?.into_batch());
            Ok(batch.ok_or_else(|| Cause::Changed(dir.clone()))?)
        });
        salvage.map_err(|error| match error {
            SalvageError::Stopped(reason) => Failure::Replica { shard, reason }.into(),
            SalvageError::Failed(failure) => Machines::explain(shard, failure).into(),
            SalvageError::Unreadable(cause) => cause,
        })
    }

    fn replay(&mut self, shard: ShardId, store: &StoreCopy) -> Result<Replay, Cause> {
        let mut loading = self.load(shard, store)?;
        let snapshot = loading.snapshot;
        let named = snapshot.map_or([0; 3], |id| [id.slot.get(), id.bytes, id.tag]);
        self.digest
            .update(named.map(u64::to_le_bytes).as_flattened());
        baton_wal::survey(&self.dir.wal_dir(shard), self.dir.log_id(shard), |found| {
            if let Replayed::Record(_, bytes) = found {
                self.digest.update(&(bytes.len() as u64).to_le_bytes());
                self.digest.update(bytes);
            }
            loading.visit(found);
        })?;
        (loading.damage.iter()).for_each(|damage| tracing::warn!(%shard, "{damage}"));
        Ok((loading.into_replay()).map_err(|reason| Failure::Replica { shard, reason })?)
    }

    fn load(&mut self, shard: ShardId, store: &StoreCopy) -> Result<Loading, Cause> {
        let (application, identity) = (self.application, self.dir.identity());
        let info = ShardInfo {
            node: identity.node,
            shard,
            dir: store.path().to_owned(),
            owner: StoreOwner(self.dir.log_id(shard).0),
            metrics: Metrics::default().of_shard(shard),
        };
        let state = application.open(&info)?;
        if state.is_on_disk() {
            // The replay would go into the survivor's own store, or into some other.
            if store.is_empty()? {
                return Err(Cause::StoreElsewhere);
            }
            self.digest.update(&state.applied().get().to_le_bytes());
        }
        let options = Options {
            machine: application.name(),
            version: application.version,
            ..identity.options(self.cluster, shard, 0)
        };
        let load = |end, input: &mut dyn Read| read_state(application, &info, end, input);
        match Loading::begin(options, &self.dir.snapshots(shard), state, load) {
            Err(StorageError::Restore { path, cause }) => Err(Cause::OtherState { path, cause }),
            loading => Ok(loading?),
        }
    }
}

fn read_state(
    application: &Application,
    info: &ShardInfo,
    end: Slot,
    input: &mut dyn Read,
) -> io::Result<State> {
    let mut state = application.open(info).map_err(io::Error::other)?;
    let loaded = state.load(end, input);
    if !application.is_table() {
        return loaded.map(|()| state);
    }
    let cause = match loaded.and_then(|()| input.read(&mut [0])) {
        Ok(0) => return Ok(state),
        Ok(_) => "bytes follow the table".to_owned(),
        Err(cause) => cause.to_string(),
    };
    Err(io::Error::other(format!(
        "it is not a snapshot of the bundled table ({cause}); use the application's own binary"
    )))
}

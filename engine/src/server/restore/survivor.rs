//! Reading the table out of a surviving node's data directory.

use std::io::{self, Read};

use anyhow::{anyhow, bail, ensure};
use baton_core::founding::SourceId;
use baton_core::protocol::Record;
use baton_core::{FrozenState, Replay, Salvage, SessionLimits, Slot, State};
use baton_table::Table;
use baton_tuning::{Cluster, ShardId};
use baton_wal::{Reader, Replayed};
use xxhash_rust::xxh3::Xxh3;

use crate::error::Failure;
use crate::storage::{DataDir, Loading, StorageError};

pub(super) struct Survivor<'a> {
    dir: DataDir,
    /// Whether it may lack slots which it knew to be decided.
    accept_gaps: bool,
    cluster: &'a Cluster,
    /// Of all that has been read. What is written would not do: one state has many snapshots.
    digest: Xxh3,
}

impl<'a> Survivor<'a> {
    pub fn new(dir: DataDir, accept_gaps: bool, cluster: &'a Cluster) -> anyhow::Result<Self> {
        let path = dir.path();
        let Some(cluster_id) = dir.identity().cluster_id() else {
            bail!("{path:?} has never been part of a running cluster; restore from a backup");
        };
        tracing::warn!(
            "{path:?} is one node's directory, not a backup. Acknowledged writes that had not reached \
             this node are missing: the last few, or more if it lagged or was down. A few writes \
             that were never acknowledged may be present"
        );
        let mut digest = Xxh3::new();
        digest.update(&cluster_id.0.to_le_bytes());
        Ok(Self {
            dir,
            accept_gaps,
            cluster,
            digest,
        })
    }

    pub fn source_id(&self) -> SourceId {
        SourceId(self.digest.digest128())
    }

    /// The state with every slot below the one returned.
    pub fn salvage(&mut self, shard: ShardId) -> anyhow::Result<(Slot, FrozenState)> {
        let replay = self.replay(shard)?;
        let (path, dir) = (self.dir.path(), self.dir.wal_dir(shard));
        ensure!(
            !replay.needs_snapshot(),
            "{path:?} has lost the snapshot of shard {shard}; use another survivor, or a backup"
        );
        let mut reader = Reader::new(&dir, self.dir.log_id(shard));
        let salvage = Salvage::of(replay, |position| {
            let record = reader.read(baton_wal::Position::from_bits(position.0))?;
            let batch = record.and_then(|it| Record::decode(&it)?.into_batch());
            batch.ok_or_else(|| anyhow!("{dir:?} has changed while it was read"))
        })?;
        let (end, decided) = (salvage.end, salvage.decided);
        let (unconfirmed, left_out) = (salvage.unconfirmed, salvage.left_out);
        ensure!(
            salvage.divergence.is_none(),
            "{path:?} has diverged from the majority on shard {shard}; use another survivor, or a backup"
        );
        ensure!(
            !salvage.is_end_lost || self.accept_gaps,
            "{path:?} has lost the end of shard {shard}'s log, with any number of writes. Use another \
             survivor, or a backup; if there is none, add --accept-gaps"
        );
        ensure!(
            end >= decided || self.accept_gaps,
            "{path:?} holds shard {shard} only below slot {end}, and all below {decided} was decided: \
             the writes between would be lost. Use a survivor for which `baton inspect` shows no \
             gap, or a backup; if there is none, add --accept-gaps"
        );
        tracing::info!(%shard, "restoring {end} slots, the last {unconfirmed} of them unconfirmed");
        if left_out > 0 {
            tracing::warn!(%shard, "at least {left_out} later slots are lost: this node has a gap before them");
        }
        Ok((end, salvage.state))
    }

    fn replay(&mut self, shard: ShardId) -> anyhow::Result<Replay> {
        let mut loading = self.load(shard)?;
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

    fn load(&self, shard: ShardId) -> anyhow::Result<Loading> {
        let options = self.dir.identity().options(self.cluster, shard, 0);
        let initial = State::new::<Table>(SessionLimits::default());
        match Loading::begin(options, &self.dir.snapshots(shard), initial, read_table) {
            Err(StorageError::Restore { path, cause }) => bail!(
                "{path:?} is not a snapshot of the bundled table ({cause}); another state machine \
                 can be restored only from a backup"
            ),
            loading => Ok(loading?),
        }
    }
}

fn read_table(end: Slot, input: &mut dyn Read) -> io::Result<State> {
    let state = State::restore::<Table>(end, input)?;
    match input.read(&mut [0])? {
        0 => Ok(state),
        _ => Err(io::Error::other("bytes follow the table")),
    }
}

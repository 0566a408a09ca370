//! Reads all of a data directory. The types here are also the JSON output.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::Path;

use baton_core::protocol::{Record, StopReason};
use baton_core::{Round, Slot, SnapshotId};
use baton_tuning::{NodeId, ShardId};
use baton_wal::Replayed;
use serde::Serialize;

use crate::storage::{DataDir, Identity, StorageError, machine_file};

#[derive(Default, Serialize)]
pub(super) struct Survey {
    /// `None` if it is lost or damaged, and then no shard can be checked.
    pub identity: Option<Owner>,
    pub shards: Vec<ShardSurvey>,
    pub problems: Vec<Problem>,
}

#[derive(Serialize)]
pub(super) struct Owner {
    pub cluster: String,
    pub cluster_id: Option<String>,
    /// The name of its state machine, if that is on record.
    pub machine: Option<String>,
    pub node: NodeId,
    pub disk: String,
    pub founders: Vec<NodeId>,
    /// What it was restored from.
    pub source: Option<String>,
    pub shards: u16,
}

#[derive(Serialize)]
pub(super) struct ShardSurvey {
    pub shard: ShardId,
    /// Only one that has passed its checks.
    pub snapshot: Option<SnapshotSurvey>,
    pub log: Option<LogSurvey>,
}

#[derive(Serialize)]
pub(super) struct SnapshotSurvey {
    pub slot: u64,
    pub bytes: u64,
}

#[derive(Serialize)]
pub(super) struct LogSurvey {
    pub segments: usize,
    pub records: u64,
    pub bytes: u64,
    pub promise: Option<String>,
    pub first_slot: Option<u64>,
    pub last_slot: Option<u64>,
    pub decided: u64,
    /// The first decided slot that is in neither the snapshot nor the log.
    pub gap: Option<u64>,
    pub compacted: u64,
    pub tail: Tail,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Tail {
    Sealed,
    Unsealed,
    Torn,
}

#[derive(Serialize)]
pub(super) struct Problem {
    file: String,
    offset: Option<u64>,
    /// Names the file, the offset and the remedy.
    pub message: String,
}

impl Survey {
    /// It fails only if there is nothing to look at, or the node is running.
    pub fn of(path: &Path) -> Result<Self, StorageError> {
        let mut survey = Self::default();
        match DataDir::open_read_only(path) {
            Ok(dir) => {
                let identity = dir.identity();
                for shard in (0..identity.shards).map(ShardId::new) {
                    survey.add_shard(&dir, shard);
                }
                let damage = dir.identity_damage();
                (survey.problems).extend(damage.map(|it| Problem::in_storage(&it, path)));
                // One fault can both break a file and leave a hole.
                (survey.problems).dedup_by_key(|it| (it.file.clone(), it.offset));
                survey.identity = Some(Owner::of(identity, machine_file::read(path)));
            }
            Err(
                error @ (StorageError::DamagedIdentity { .. }
                | StorageError::IdentityLost { .. }
                | StorageError::UnknownVersion { .. }),
            ) => survey.problems.push(Problem::in_storage(&error, path)),
            Err(error) => return Err(error),
        }
        Ok(survey)
    }

    fn add_shard(&mut self, dir: &DataDir, shard: ShardId) {
        let store = dir.snapshots(shard);
        let snapshot = store.load(|_| Ok(()));
        let snapshot = snapshot.map_err(|error| Problem::in_storage(&error, store.dir()));
        let snapshot = self.note(snapshot);
        let snapshot = snapshot.map(|found| found.map(|(id, ())| SnapshotSurvey::of(&id)));
        let covered = snapshot.iter().flatten().next().map_or(0, |it| it.slot);
        let log = LogSurvey::of(dir, shard, Slot::new(covered), &mut self.problems);
        let log = self.note(log);
        if let (Some(_), Some(log)) = (&snapshot, &log)
            && covered < log.compacted
        {
            (self.problems).push(Problem::snapshot_missing(store.dir(), log.compacted));
        }
        self.shards.push(ShardSurvey {
            shard,
            snapshot: snapshot.flatten(),
            log,
        });
    }

    fn note<T>(&mut self, result: Result<T, Problem>) -> Option<T> {
        result.map_err(|problem| self.problems.push(problem)).ok()
    }
}

impl SnapshotSurvey {
    pub fn of(id: &SnapshotId) -> Self {
        let (slot, bytes) = (id.slot.get(), id.bytes);
        Self { slot, bytes }
    }
}

impl Owner {
    fn of(identity: Identity, machine: Option<String>) -> Self {
        Self {
            machine,
            cluster_id: identity.cluster_id().map(|id| id.to_string()),
            source: identity.source().map(|id| id.to_string()),
            cluster: identity.name,
            node: identity.node,
            disk: identity.disk.to_string(),
            founders: identity.founders,
            shards: identity.shards,
        }
    }
}

impl LogSurvey {
    /// The slots below `covered` are in the snapshot.
    fn of(
        data: &DataDir,
        shard: ShardId,
        covered: Slot,
        problems: &mut Vec<Problem>,
    ) -> Result<Self, Problem> {
        let (dir, mut tally, mut unknown) = (data.wal_dir(shard), Tally::default(), false);
        let visit = |found: Replayed<'_>| match found {
            Replayed::Record(_, bytes) => match Record::decode(bytes) {
                Some(record) => tally.add(&record),
                None => unknown = true,
            },
            Replayed::Damage(damage) => {
                let message = format!("{damage}; check the disk, and start the node to heal it");
                problems.push(Problem::new(&damage.file, Some(damage.offset), message));
            }
        };
        let report = baton_wal::survey(&dir, data.log_id(shard), visit);
        let report = report.map_err(|error| Problem::in_log(&error, &dir))?;
        if unknown {
            return Err(Problem::new(&dir, None, StopReason::UnknownRecord));
        }
        let decided = tally.decided.max(tally.compacted).get();
        let promise = tally.promise.filter(|&round| round != Round::NONE);
        Ok(Self {
            segments: report.segments,
            records: report.records,
            bytes: report.bytes,
            promise: promise.map(|round| round.to_string()),
            first_slot: tally.slots.first().map(|slot| slot.get()),
            last_slot: tally.slots.last().map(|slot| slot.get()),
            decided,
            gap: (covered.get()..decided).find(|&slot| !tally.slots.contains(&Slot::new(slot))),
            compacted: tally.compacted.get(),
            tail: match report.tail {
                baton_wal::Tail::Sealed => Tail::Sealed,
                baton_wal::Tail::Unsealed => Tail::Unsealed,
                baton_wal::Tail::Torn => Tail::Torn,
            },
        })
    }
}

/// What a log's records say of its acceptor.
#[derive(Default)]
struct Tally {
    promise: Option<Round>,
    /// Those with a value.
    slots: BTreeSet<Slot>,
    decided: Slot,
    compacted: Slot,
}

impl Tally {
    fn add(&mut self, record: &Record) {
        match record {
            Record::Promise(round) => self.join(*round),
            Record::Vote(vote, _) => {
                self.join(vote.mark.round);
                self.slots.insert(vote.slot);
                self.decided = self.decided.max(vote.mark.decided);
            }
            Record::Chosen(..) | Record::Level(_) => {}
            Record::Learned { slot, .. } => _ = self.slots.insert(*slot),
            Record::Summary(summary) => {
                self.join(summary.promised);
                self.decided = self.decided.max(summary.decided);
            }
            Record::Mark(mark) => self.decided = self.decided.max(mark.decided),
            Record::Checkpoint {
                promised,
                compacted,
                ..
            } => {
                self.join(*promised);
                self.compacted = self.compacted.max(*compacted);
            }
        }
    }

    fn join(&mut self, round: Round) {
        self.promise = self.promise.max(Some(round));
    }
}

impl Problem {
    fn new(file: &Path, offset: Option<u64>, message: impl Display) -> Self {
        Self {
            file: file.to_string_lossy().into_owned(),
            offset,
            message: message.to_string(),
        }
    }

    fn in_log(error: &baton_wal::Error, dir: &Path) -> Self {
        use baton_wal::Error::{Io, UnknownVersion, WrongLog};
        match error {
            WrongLog { file, .. } | UnknownVersion { file, .. } | Io { file, .. } => {
                Self::new(file, None, error)
            }
            _ => Self::new(dir, None, error),
        }
    }

    pub fn in_storage(error: &StorageError, dir: &Path) -> Self {
        use StorageError::{DamagedIdentity, DamagedSnapshot, Io, UnknownVersion, WrongSnapshot};
        match error {
            DamagedSnapshot { path, offset } => Self::new(path, Some(*offset), error),
            DamagedIdentity { path }
            | StorageError::DamagedIdentityCopy { path }
            | StorageError::DamagedBackup { path, .. }
            | WrongSnapshot { path }
            | UnknownVersion { path, .. }
            | Io { path, .. } => Self::new(path, None, error),
            _ => Self::new(dir, None, error),
        }
    }

    fn snapshot_missing(dir: &Path, compacted: u64) -> Self {
        let message = format!(
            "a snapshot is missing from {dir:?}: the log is compacted below slot {compacted}, and \
             none reaches that far; put the file back, or start the node and let it fetch a peer's"
        );
        Self::new(dir, None, message)
    }
}

//! Checks a backup. The types here are also the JSON output.

use std::path::Path;

use baton_tuning::ShardId;
use serde::Serialize;

use super::survey::{Problem, SnapshotSurvey};
use crate::storage::Backup;

#[derive(Serialize)]
pub(super) struct BackupSurvey {
    /// `None` if the manifest is missing or damaged.
    pub backup: Option<Summary>,
    pub problems: Vec<Problem>,
}

#[derive(Serialize)]
pub(super) struct Summary {
    pub cluster: String,
    pub cluster_id: String,
    pub machine: Option<String>,
    pub source: String,
    pub began_unix_ms: u64,
    /// By shard.
    pub snapshots: Vec<SnapshotSurvey>,
}

impl BackupSurvey {
    pub fn of(path: &Path) -> Self {
        let problem = |error| Problem::in_storage(&error, path);
        let (backup, problems) = match Backup::open(path) {
            Ok(backup) => {
                let shards = (0..backup.manifest.snapshots.len() as u16).map(ShardId::new);
                let errors = shards.filter_map(|shard| backup.load(shard, |_| Ok(())).err());
                let problems = errors.map(problem).collect();
                (Some(Summary::of(&backup)), problems)
            }
            Err(error) => (None, vec![problem(error)]),
        };
        Self { backup, problems }
    }
}

impl Summary {
    fn of(backup: &Backup) -> Self {
        let manifest = &backup.manifest;
        Self {
            machine: backup.machine.clone(),
            cluster: manifest.name.clone(),
            cluster_id: manifest.cluster_id.to_string(),
            source: manifest.source_id().to_string(),
            began_unix_ms: manifest.began.as_millis(),
            snapshots: manifest.snapshots.iter().map(SnapshotSurvey::of).collect(),
        }
    }
}

//! `baton inspect`: checks and describes a data directory or a backup, and changes nothing.

mod backup;
mod survey;

use std::fmt::{self, Display, Formatter};
use std::path::Path;

use bytesize::ByteSize;
use serde::Serialize;

use self::backup::BackupSurvey;
use self::survey::{LogSurvey, Owner, Problem, ShardSurvey, SnapshotSurvey, Survey, Tail};
use super::output::print;
use crate::storage::{Backup, list};

pub(super) fn run(dir: &Path, json: bool) -> anyhow::Result<()> {
    let is_sound = if Backup::is_at(dir) {
        show(BackupSurvey::of(dir), json)?.problems.is_empty()
    } else {
        show(Survey::of(dir)?, json)?.problems.is_empty()
    };
    anyhow::ensure!(is_sound, "{dir:?} is damaged");
    Ok(())
}

fn show<S: Display + Serialize>(survey: S, json: bool) -> anyhow::Result<S> {
    if json {
        print(serde_json::to_string_pretty(&survey)? + "\n")?;
    } else {
        print(&survey)?;
    }
    Ok(survey)
}

fn verdict(f: &mut Formatter<'_>, problems: &[Problem]) -> fmt::Result {
    if problems.is_empty() {
        return writeln!(f, "no damage found");
    }
    (problems.iter()).try_for_each(|problem| writeln!(f, "problem: {}", problem.message))
}

fn row(f: &mut Formatter<'_>, name: &str, value: impl Display) -> fmt::Result {
    writeln!(f, "  {name:<10} {value}")
}

impl Display for BackupSurvey {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let Some(backup) = &self.backup {
            writeln!(f, "backup of cluster {:?}", backup.cluster)?;
            row(f, "cluster id", &backup.cluster_id)?;
            row(f, "machine", machine(backup.machine.as_deref()))?;
            row(f, "source", &backup.source)?;
            let seconds = backup.began_unix_ms / 1000;
            row(f, "began", format_args!("{seconds} (Unix time)"))?;
            for (shard, snapshot) in backup.snapshots.iter().enumerate() {
                row(f, &format!("shard {shard}"), extent(snapshot))?;
            }
            writeln!(f)?;
        }
        verdict(f, &self.problems)
    }
}

fn machine(name: Option<&str>) -> String {
    name.map_or("not on record".to_owned(), |name| format!("{name:?}"))
}

fn extent(SnapshotSurvey { slot, bytes }: &SnapshotSurvey) -> String {
    format!("below slot {slot}, {}", ByteSize(*bytes))
}

impl Display for Survey {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        (self.identity.iter()).try_for_each(|it| writeln!(f, "{it}"))?;
        self.shards.iter().try_for_each(|it| writeln!(f, "{it}"))?;
        verdict(f, &self.problems)
    }
}

impl Display for Owner {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "node {} of cluster {:?}", self.node, self.cluster)?;
        row(f, "disk", &self.disk)?;
        let unfounded = "none: the founders have not all met";
        let cluster_id = self.cluster_id.as_deref().unwrap_or(unfounded);
        row(f, "cluster id", cluster_id)?;
        row(f, "machine", machine(self.machine.as_deref()))?;
        row(f, "founders", list(&self.founders))?;
        (self.source.iter()).try_for_each(|source| row(f, "source", source))?;
        row(f, "shards", self.shards)
    }
}

impl Display for ShardSurvey {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "shard {}", self.shard)?;
        let snapshot = (self.snapshot.as_ref()).map(|it| format!("verified, {}", extent(it)));
        row(f, "snapshot", snapshot.as_deref().unwrap_or("none usable"))?;
        match &self.log {
            Some(log) => log.fmt(f),
            None => row(f, "log", "unreadable"),
        }
    }
}

impl Display for LogSurvey {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (segments, records, size) = (self.segments, self.records, ByteSize(self.bytes));
        row(f, "segments", segments)?;
        row(f, "records", format_args!("{records}, {size}"))?;
        row(f, "promise", self.promise.as_deref().unwrap_or("none"))?;
        match self.first_slot.zip(self.last_slot) {
            Some((first, last)) => row(f, "slots", format_args!("{first} to {last}"))?,
            None => row(f, "slots", "none")?,
        }
        row(f, "decided", format_args!("below slot {}", self.decided))?;
        let gap = (self.gap).map(|slot| format!("from slot {slot}, to be fetched from a peer"));
        row(f, "gap", gap.as_deref().unwrap_or("none"))?;
        row(f, "compacted", format!("below slot {}", self.compacted))?;
        let tail = match self.tail {
            Tail::Sealed => "sealed",
            Tail::Unsealed => "whole but not sealed, as after a crash",
            Tail::Torn => "torn: a crash cut off its last write, which the next start drops",
        };
        row(f, "tail", tail)
    }
}

//! `baton dump`: prints the log of a stopped node, and changes nothing.

mod index;
mod slot;

use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{anyhow, bail, ensure};
use baton_core::Slot;
use baton_core::protocol::Record;
use baton_tuning::ShardId;
use baton_wal::Reader;

use self::index::Index;
use self::slot::{Framing, SlotReport};
use super::arguments::DumpArguments;
use super::output::print;
use crate::storage::{Backup, DataDir, StorageError, machine_file};

#[derive(Debug, thiserror::Error)]
pub(super) enum BadSelection {
    #[error("{dir:?} has no shard {shard}; ask for one below {shards}")]
    NoSuchShard {
        dir: PathBuf,
        shard: ShardId,
        shards: u16,
    },
    #[error("--from is beyond --to; give the lower slot first")]
    Backwards,
}

pub(super) fn run(arguments: &DumpArguments) -> anyhow::Result<()> {
    let (path, range) = (&arguments.dir, range(arguments)?);
    ensure!(
        !Backup::is_at(path),
        "{path:?} is a backup, which has no log; give a node's data directory"
    );
    let dir = DataDir::open_read_only(path).map_err(|error| match error {
        StorageError::Unformatted { .. } => anyhow!("{path:?} is not a node's data directory"),
        StorageError::InUse { .. } => {
            anyhow!("{path:?} is in use by another process; stop the node first")
        }
        error => error.into(),
    })?;
    let indexes = shards(arguments, &dir)?.into_iter();
    let indexes = indexes.map(|shard| Index::read(&dir, shard, &range));
    let indexes = indexes.collect::<anyhow::Result<Vec<_>>>()?;
    if let Some(slot) = arguments.slot
        && indexes.iter().all(|index| index.values().next().is_none())
    {
        bail!(
            "the log in {path:?} does not hold slot {slot}; `baton inspect` shows which it does, and another node may have it"
        );
    }
    if !arguments.json {
        return visit(&dir, &indexes, print);
    }
    // Slot by slot, since a log may be larger than memory.
    let machine = serde_json::to_string(&machine_file::read(path))?;
    print(format_args!("{{\"machine\":{machine},\"slots\":["))?;
    let mut separator = "";
    visit(&dir, &indexes, |slot| {
        let before = std::mem::replace(&mut separator, ",");
        print(format_args!("{before}\n{}", serde_json::to_string(&slot)?))
    })?;
    print("\n]}\n")
}

fn range(arguments: &DumpArguments) -> Result<RangeInclusive<Slot>, BadSelection> {
    let first = arguments.slot.or(arguments.from).unwrap_or(0);
    let last = arguments.slot.or(arguments.to).unwrap_or(u64::MAX);
    let range = Slot::new(first)..=Slot::new(last);
    (first <= last)
        .then_some(range)
        .ok_or(BadSelection::Backwards)
}

fn shards(arguments: &DumpArguments, dir: &DataDir) -> Result<Vec<ShardId>, BadSelection> {
    let (shards, dir) = (dir.identity().shards, dir.path().to_owned());
    match arguments.shard {
        None => Ok((0..shards).map(ShardId::new).collect()),
        Some(shard) if shard.get() < shards => Ok(vec![shard]),
        Some(shard) => Err(BadSelection::NoSuchShard { dir, shard, shards }),
    }
}

fn visit(
    dir: &DataDir,
    indexes: &[Index],
    mut show: impl FnMut(SlotReport) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let framing = match dir.has_named_machine() {
        true => Framing::Versioned,
        false => Framing::Bare,
    };
    for index in indexes {
        let path = dir.wal_dir(index.shard);
        let mut reader = Reader::new(&path, dir.log_id(index.shard));
        for value in index.values() {
            let record = reader.read(value.position)?;
            let batch = record.and_then(|it| Record::decode(&it)?.into_batch());
            let batch = batch.ok_or_else(|| anyhow!("{path:?} has changed while it was read"))?;
            show(SlotReport::of(index.shard, value, &batch, framing))?;
        }
    }
    Ok(())
}

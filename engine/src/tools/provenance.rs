//! Whether a backup or a survivor is of this program's state machine. Nothing is written.

use baton_core::protocol::{Record, entry};
use baton_core::{Context, Slot, State, StateMachine, Timestamp};
use baton_netio::MachineTag;
use baton_table::{Reply, Table, TableError};
use baton_tuning::ShardId;
use baton_wal::Replayed;

use super::error::Cause;
use crate::application::Application;
use crate::storage::{Backup, DataDir, Mismatch, StorageError, machine_file};

/// Returns the name that a directory restored from `backup` is to have on record.
pub(super) fn check_backup<'a>(
    application: &Application,
    backup: &'a Backup,
) -> Result<Option<&'a str>, Cause> {
    let (own, found) = (application.name(), backup.machine.as_deref());
    // A program of the first release has no commands of its own, and relies on `baton` to copy its
    // backups. The name on record still keeps the table off the result.
    if application.is_table() && found == Some(MachineTag::UNNAMED.name()) {
        return Ok(found);
    }
    machine_file::check(backup.path(), own)?;
    if !application.tag.is_named() {
        // The backup's file with the name may have been lost.
        if let Ok(Some(name)) = backup.load(ShardId::new(0), |input| Ok(State::name_in(input)))? {
            Mismatch::check(backup.path(), name, own.to_owned())
                .map_err(StorageError::WrongMachine)?;
        }
        return Ok(found);
    }
    for shard in (0..backup.manifest.snapshots.len() as u16).map(ShardId::new) {
        let checked = backup.load(shard, |input| {
            Ok(State::check_snapshot(input, own, application.version))
        })?;
        let path = backup.path().to_owned();
        checked.map_err(|cause| Cause::OtherState { path, cause })?;
    }
    Ok(Some(own))
}

pub(super) fn check_survivor(application: &Application, dir: &DataDir) -> Result<(), Cause> {
    let (path, own) = (dir.path().to_owned(), application.name());
    if machine_file::read(&path).is_some() {
        return Ok(machine_file::check(&path, own)?);
    }
    if application.tag.is_named() && !dir.has_named_machine() {
        return Err(Cause::Nameless { path, own });
    }
    if application.is_table() {
        for shard in (0..dir.identity().shards).map(ShardId::new) {
            // A snapshot shows whose it is when it is loaded.
            let has_snapshot = matches!(dir.snapshots(shard).open_latest(), Ok(Some(_)));
            if !has_snapshot && has_foreign_command(dir, shard)? {
                return Err(Cause::ForeignCommand { path, shard });
            }
        }
    }
    Ok(())
}

fn has_foreign_command(dir: &DataDir, shard: ShardId) -> Result<bool, baton_wal::Error> {
    let context = Context::new(Slot::default(), Timestamp::default());
    let (table, mut reply) = (Table::default(), Vec::new());
    // As a query, a command is decoded and changes nothing.
    let mut is_foreign = |command: &[u8]| {
        reply.clear();
        table.query(&context, command, &mut reply);
        matches!(
            Reply::decode(&reply),
            Ok(Reply::Error(TableError::Malformed))
        )
    };
    let mut has_found = false;
    baton_wal::survey(&dir.wal_dir(shard), dir.log_id(shard), |found| {
        if let Replayed::Record(_, bytes) = found
            && let Some(batch) = Record::decode(bytes).and_then(Record::into_batch)
        {
            has_found = has_found || entry::commands(&batch).any(|(_, it)| is_foreign(it));
        }
    })?;
    Ok(has_found)
}

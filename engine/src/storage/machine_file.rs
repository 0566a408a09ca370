//! The name of the state machine that a data directory or a backup is of.
//!
//! It is a file of its own, which the first release neither writes nor minds. Peers check the name
//! too, so a node whose file is missing or damaged simply writes it anew.

use std::fs;
use std::path::Path;

use super::error::{Doing, Mismatch, StorageError};
use super::fields::{Fields, begin, seal};
use super::files;
use super::layout::{MACHINE, MACHINE_DRAFT};

const MAGIC: &[u8; 8] = b"BATONMCH";
const VERSION: u16 = 1;

/// The name that `root` has on record.
pub(crate) fn read(root: &Path) -> Option<String> {
    let path = root.join(MACHINE);
    let bytes = fs::read(&path).ok()?;
    Fields::open(MAGIC, VERSION, &bytes, &path).ok()??.text()
}

/// Whether `root` has the file, and no name can be read from it.
pub(super) fn is_damaged(root: &Path) -> bool {
    root.join(MACHINE).exists() && read(root).is_none()
}

/// Takes the name off the record, without syncing that.
pub(super) fn remove(root: &Path) -> Result<(), StorageError> {
    let path = root.join(MACHINE);
    match fs::remove_file(&path) {
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(()),
        removed => removed.doing("remove", &path),
    }
}

/// Fails if `root` has another name on record.
pub(crate) fn check(root: &Path, name: &str) -> Result<(), StorageError> {
    let check = |found| Mismatch::check(root, found, name.to_owned());
    (read(root).map_or(Ok(()), check)).map_err(StorageError::WrongMachine)
}

/// Durably puts `name` on record, unless it is.
pub(crate) fn write(root: &Path, name: &str) -> Result<(), StorageError> {
    if read(root).is_some() {
        return check(root, name);
    }
    let mut bytes = begin(MAGIC, VERSION);
    bytes.extend((name.len() as u16).to_le_bytes());
    bytes.extend(name.as_bytes());
    seal(&[], &mut bytes);
    files::replace(root, MACHINE, MACHINE_DRAFT, &bytes)
}

/// Makes a state machine's own directory, durably.
pub(crate) fn make_machine_dir(dir: &Path) -> Result<(), StorageError> {
    if dir.exists() {
        return Ok(());
    }
    files::create_dir(dir)?;
    files::sync_parents(dir)
}

//! The name of the state machine that a data directory or a backup is of, and in a data directory
//! the layout of its commands.
//!
//! It is a file of its own, which the first release neither writes nor minds. Peers check the name
//! too, so a node whose file is missing or damaged simply writes it anew.

use std::alloc::Layout;
use std::fs;
use std::path::Path;

use super::error::{Doing, Mismatch, StorageError};
use super::fields::{Fields, begin, seal};
use super::files;
use super::layout::{MACHINE, MACHINE_DRAFT};

const MAGIC: &[u8; 8] = b"BATONMCH";
const VERSION: u16 = 1;

fn read_all(root: &Path) -> Option<(String, Option<Layout>)> {
    let path = root.join(MACHINE);
    let bytes = fs::read(&path).ok()?;
    let mut fields = Fields::open(MAGIC, VERSION, &bytes, &path).ok()??;
    let (name, mut number) = (fields.text()?, || fields.u64()?.try_into().ok());
    let commands = number().zip(number());
    let commands = commands.and_then(|(size, align)| Layout::from_size_align(size, align).ok());
    Some((name, commands))
}

/// The name that `root` has on record.
pub(crate) fn read(root: &Path) -> Option<String> {
    read_all(root).map(|it| it.0)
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

/// Fails if `root` has another name on record, or another layout of `commands`.
pub(crate) fn check_build(root: &Path, name: &str, commands: Layout) -> Result<(), StorageError> {
    check(root, name)?;
    let found = read_all(root).and_then(|it| it.1).unwrap_or(commands);
    Mismatch::check(root, found, commands).map_err(StorageError::WrongLayout)
}

/// Durably puts `name` on record, unless it is.
pub(crate) fn write(root: &Path, name: &str) -> Result<(), StorageError> {
    match read(root) {
        Some(_) => check(root, name),
        None => replace(root, name, &[]),
    }
}

/// The same with the layout of `commands`. Both have been checked.
pub(crate) fn write_build(root: &Path, name: &str, commands: Layout) -> Result<(), StorageError> {
    match read_all(root) {
        Some((_, Some(_))) => Ok(()),
        _ => replace(root, name, &[commands.size(), commands.align()]),
    }
}

fn replace(root: &Path, name: &str, numbers: &[usize]) -> Result<(), StorageError> {
    let mut bytes = begin(MAGIC, VERSION);
    bytes.extend((name.len() as u16).to_le_bytes());
    bytes.extend(name.as_bytes());
    bytes.extend(numbers.iter().flat_map(|&it| (it as u64).to_le_bytes()));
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

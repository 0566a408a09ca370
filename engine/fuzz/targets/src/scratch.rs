//! Directories for the parsers that read files.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

/// A new directory, in memory if the machine has a place for that.
pub fn dir() -> TempDir {
    let mut builder = tempfile::Builder::new();
    builder.prefix("baton-fuzz-");
    let made = builder.tempdir_in("/dev/shm");
    made.or_else(|_| builder.tempdir()).unwrap()
}

/// Writes a file, and the directory that it is in.
pub fn write(path: &Path, bytes: &[u8]) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

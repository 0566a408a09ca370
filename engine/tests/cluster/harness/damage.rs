//! Damaging a node's files.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::Testbed;

/// The segment of shard 0 and the offset at which `text` was logged.
pub fn find_in_log(bed: &Testbed, id: u16, text: &str) -> (PathBuf, u64) {
    let find = |file: PathBuf| {
        let bytes = fs::read(&file).ok()?;
        let at = bytes
            .windows(text.len())
            .position(|it| it == text.as_bytes());
        Some((file, at? as u64))
    };
    (bed.files(id, "wal", "seg").into_iter().find_map(find)).expect("it is in the log")
}

/// Writes no other byte, so the file may be in use.
pub fn flip_a_bit(file: &Path, offset: u64) {
    let (file, mut byte) = (
        File::options().read(true).write(true).open(file).unwrap(),
        [0],
    );
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
    file.sync_all().unwrap();
}

/// Flips a bit of `text` in the log, and returns the segment.
pub fn damage_record(bed: &Testbed, id: u16, text: &str) -> PathBuf {
    let (file, at) = find_in_log(bed, id, text);
    flip_a_bit(&file, at);
    file
}

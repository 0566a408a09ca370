//! A snapshot file is loaded, sent and received if it is sound, and otherwise is an error.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use baton_core::{Slot, SnapshotId};
use baton_engine::fuzz::Snapshots;
use baton_tuning::ShardId;

use crate::bounds::{in_memory, in_proportion};
use crate::input::{Pieces, choices, field, repair_checksum};
use crate::scratch;

const HEADER_BYTES: usize = 32;
const TAG_AT: usize = 20;
const BLOCK_BYTES: usize = 64 << 10;
const TRAILER_BYTES: usize = 28;

const SHARD: ShardId = ShardId::new(0);
const SLOT: Slot = Slot::new(5);

/// A file of three blocks, which is too long to be an input.
static LONG: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let contents = Vec::from_iter((0..2 * BLOCK_BYTES).map(|at| (at % 251) as u8));
    sample(SHARD, &contents)
});

pub fn path(dir: &Path) -> PathBuf {
    dir.join(format!("{:020}.snap", SLOT.get()))
}

/// The file that Baton writes, with a fixed tag in place of the random one.
pub fn sample(shard: ShardId, contents: &[u8]) -> Vec<u8> {
    let dir = scratch::dir();
    let written = Snapshots::new(dir.path(), shard).write(SLOT, contents);
    let mut file = fs::read(path(dir.path())).unwrap();
    assert_eq!(written, Ok(id_of(&file)));
    file[TAG_AT..][..8].fill(7);
    repair(&mut file);
    file
}

pub fn id_of(file: &[u8]) -> SnapshotId {
    SnapshotId {
        slot: SLOT,
        bytes: file.len() as u64,
        tag: field(file, TAG_AT).map_or(0, u64::from_le_bytes),
    }
}

/// Makes the checksums and the trailer fit the rest.
fn repair(file: &mut [u8]) -> Option<()> {
    let SnapshotId { bytes, tag, .. } = id_of(file);
    let (header, rest) = file.split_first_chunk_mut::<HEADER_BYTES>()?;
    let (blocks, trailer) = rest.split_last_chunk_mut::<TRAILER_BYTES>()?;
    repair_checksum(&[], header);
    for (block, number) in blocks.chunks_mut(BLOCK_BYTES).zip(0..) {
        repair_checksum([tag, number].map(u64::to_le_bytes).as_flattened(), block);
    }
    let fields = [*b"BATONEND", tag.to_le_bytes(), bytes.to_le_bytes()];
    trailer[..24].copy_from_slice(fields.as_flattened());
    repair_checksum(&[], trailer);
    Some(())
}

/// The contents, if it is a sound snapshot of this shard and slot.
fn expected(file: &[u8]) -> Option<Vec<u8>> {
    let mut repaired = file.to_vec();
    repair(&mut repaired)?;
    let start = [&b"BATONSNP\x01\0\0\0"[..], &SLOT.get().to_le_bytes()].concat();
    (repaired == file && file.starts_with(&start)).then_some(())?;
    let blocks = file[HEADER_BYTES..file.len() - TRAILER_BYTES].chunks(BLOCK_BYTES);
    let contents = blocks.map(|block| Some(block.split_last_chunk::<4>()?.0));
    Some(contents.collect::<Option<Vec<_>>>()?.concat())
}

fn check(mut file: Vec<u8>, [repairs, cut, offset]: [u8; 3]) {
    if repairs % 2 == 1 {
        repair(&mut file);
    }
    let (expected, id) = (expected(&file), id_of(&file));
    let dir = scratch::dir();
    let store = Snapshots::new(dir.path(), SHARD);

    let received = store.receive(id, Pieces::new(&file, cut));
    assert!(received.ok() == expected, "a transfer is judged wrongly");
    let kept = fs::read_dir(dir.path()).unwrap().count();
    assert_eq!(kept, usize::from(expected.is_some()), "files are left");

    scratch::write(&path(dir.path()), &file);
    let loaded = in_memory(in_proportion(&file), || store.load());
    let is_right = loaded.ok() == expected.clone().map(|contents| Some((id, contents)));
    assert!(is_right, "a file is judged wrongly");

    let (offset, most) = (file.len() * usize::from(offset) / 250, 1 << (cut % 40));
    match in_memory(in_proportion(&file), || store.send(offset as u64, most)) {
        Ok(chunk) => {
            let rest = file.get(offset..).unwrap_or_default();
            assert!(chunk.unwrap() == rest[..most.min(rest.len())]);
        }
        Err(error) => assert!(expected.is_none(), "{error}"),
    }
}

pub fn check_bytes(input: &[u8]) {
    let (choices, file) = choices(input);
    check(file.to_vec(), choices);
}

pub fn byte_seeds() -> Vec<Vec<u8>> {
    let seed = |repairs, contents| [&[repairs, 4, 9], &sample(SHARD, contents)[..]].concat();
    vec![seed(0, b"contents"), seed(1, b"contents"), seed(1, b"")]
}

/// The input is a few edits to the long file, each near the start of a block.
pub fn check_edits(input: &[u8]) {
    let (choices, edits) = choices(input);
    let mut file = LONG.clone();
    for &[kind, block, offset, byte] in edits.as_chunks().0.iter().take(4) {
        let start = HEADER_BYTES + usize::from(block % 3) * BLOCK_BYTES;
        let at = start.saturating_add_signed(offset.cast_signed().into());
        let at = at.min(file.len());
        match kind % 4 {
            0 => file[at..].iter_mut().take(1).for_each(|it| *it ^= byte),
            1 => file.truncate(at),
            2 => file.insert(at, byte),
            _ => drop(file.drain(at..file.len().min(at + BLOCK_BYTES))),
        }
    }
    check(file, choices);
}

pub fn edit_seeds() -> Vec<Vec<u8>> {
    vec![vec![0, 11, 9, 0, 1, 0, 0], vec![1, 11, 200, 1, 2, 30, 0]]
}

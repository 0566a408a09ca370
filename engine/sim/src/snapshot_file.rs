//! A snapshot, as a disk holds it and a transfer carries it.

use std::io;
use std::rc::Rc;

use baton_core::{FrozenState, Slot, SnapshotId, State};
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Debug)]
pub struct SnapshotFile {
    pub id: SnapshotId,
    /// They end with their checksum.
    pub bytes: Rc<[u8]>,
    pub damaged: bool,
}

impl SnapshotFile {
    pub fn write(slot: Slot, state: FrozenState, tag: u64) -> Self {
        let mut bytes = Vec::new();
        state.write_to(&mut bytes).expect("memory takes any write");
        bytes.extend(tag.to_le_bytes());
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        let id = SnapshotId {
            slot,
            bytes: bytes.len() as u64,
            tag,
        };
        Self::new(id, bytes)
    }

    pub fn new(id: SnapshotId, bytes: Vec<u8>) -> Self {
        Self {
            id,
            bytes: bytes.into(),
            damaged: false,
        }
    }

    pub fn contents(&self) -> &[u8] {
        let (body, sum) = self.bytes.split_last_chunk().expect("it has a checksum");
        assert!(
            xxh3_64(body).to_le_bytes() == *sum,
            "transfer: {:?} was put together wrongly",
            self.id
        );
        body
    }

    /// Fails only if it is of a later version than the build of `state`.
    pub fn load(&self, state: &mut State) -> io::Result<()> {
        state.load(self.id.slot, &mut self.contents())
    }
}

//! The ways in which a disk spoils a file.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use clap::ValueEnum;
use fastrand::Rng;

use super::layout::BLOCK;

const SECTOR_SIZES: [usize; 2] = [512, BLOCK];

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Harm {
    FlippedBit,
    ZeroedSector,
    GarbledSector,
    /// A sector holds a write that was meant for another place.
    MisdirectedSector,
    Truncated,
    Deleted,
}

impl Harm {
    /// Those that leave the rest of the file as it is.
    pub const LOCAL: [Self; 4] = [
        Self::FlippedBit,
        Self::ZeroedSector,
        Self::GarbledSector,
        Self::MisdirectedSector,
    ];

    /// Changes or removes at least one of the `used` bytes of `path`, and returns the offset that
    /// it aimed at. `stray` is what a misdirected sector gets.
    pub(super) fn apply(
        self,
        path: &Path,
        used: Range<usize>,
        stray: &[u8; BLOCK],
        rng: &mut Rng,
    ) -> io::Result<usize> {
        let file = File::options().read(true).write(true).open(path)?;
        let (offset, size) = (rng.usize(used), SECTOR_SIZES[rng.usize(..2)]);
        let (start, length) = (offset - offset % size, file.metadata()?.len() as usize);
        let mut sector = vec![0; size.min(length.saturating_sub(start))];
        file.read_exact_at(&mut sector, start as u64)?;
        let aimed = sector.get(offset - start).copied();
        let aimed = aimed.ok_or(io::ErrorKind::UnexpectedEof)?;
        match self {
            Self::Deleted => return fs::remove_file(path).map(|()| offset),
            Self::Truncated => return file.set_len(offset as u64).map(|()| offset),
            Self::FlippedBit => {}
            Self::ZeroedSector => sector.fill(0),
            Self::GarbledSector => rng.fill(&mut sector),
            Self::MisdirectedSector => sector.iter_mut().zip(stray).for_each(|(it, by)| *it = *by),
        }
        // Zeros over zeros, for one, would be no damage.
        if sector[offset - start] == aimed {
            sector[offset - start] ^= 1 << rng.u8(..8);
        }
        file.write_all_at(&sector, start as u64)?;
        // A node reads and writes past the page cache.
        file.sync_data().map(|()| offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_harm_reaches_the_used_bytes_and_a_local_one_stays_in_its_block() {
        let (dir, before) = (tempfile::tempdir().unwrap(), [0; 3 * BLOCK]);
        let (path, used) = (dir.path().join("file"), BLOCK..BLOCK + 40);
        for (seed, harm) in (0..24).zip(Harm::value_variants().iter().cycle()) {
            fs::write(&path, before).unwrap();
            let rng = &mut Rng::with_seed(seed);
            harm.apply(&path, used.clone(), &[0; BLOCK], rng).unwrap();
            let after = fs::read(&path).unwrap_or_default();
            assert_ne!(after.get(used.clone()), before.get(used.clone()));
            if Harm::LOCAL.contains(harm) {
                assert_eq!(after[..BLOCK], before[..BLOCK]);
                assert_eq!(after[2 * BLOCK..], before[2 * BLOCK..]);
            }
        }
    }
}

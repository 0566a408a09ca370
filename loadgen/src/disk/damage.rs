//! Aims a harm at a part of a replica's files, and tells later whether it is still there.

use std::fmt;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::ValueEnum;
use fastrand::Rng;

use super::Harm;
use super::layout::{BLOCK, Group, Position, SEGMENT_HEADER, SegmentNumber, ShardDir};
use crate::arguments::name_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Target {
    /// A group that another follows, so that its damage cannot pass for a torn write.
    LogMiddle,
    /// The header or the length of a segment that is in use.
    Segment,
    Manifest,
    Snapshot,
    /// One of the node's two.
    Identity,
}

/// Damage that has been done.
#[derive(Clone, Debug)]
pub(crate) struct Damage {
    pub target: Target,
    pub harm: Harm,
    dir: ShardDir,
    file: PathBuf,
    offset: usize,
    remnant: Remnant,
}

/// What shows that a node's files still have the damage.
#[derive(Clone, Debug)]
enum Remnant {
    /// The manifest lists this segment.
    Listed(SegmentNumber),
    /// The file holds these bytes.
    Contents(Vec<u8>),
    NoFile,
    /// The next snapshot has another name.
    NoSnapshot,
}

impl Target {
    pub fn harms(self) -> &'static [Harm] {
        match self {
            Self::LogMiddle => &Harm::LOCAL,
            _ => Harm::value_variants(),
        }
    }
}

impl ShardDir {
    /// Does `harm` at a random place in `target`, unless the replica has no such part yet.
    pub fn damage(&self, target: Target, harm: Harm, rng: &mut Rng) -> Result<Option<Damage>> {
        let groups = self.groups_of_any_segment(rng)?;
        let whole = |file: PathBuf| {
            let length = fs::metadata(&file).ok()?.len() as usize;
            (length > 0).then_some(Place::File(file, length))
        };
        let place = match target {
            Target::LogMiddle => rng.choice(followed(&groups)).map(Place::of),
            Target::Segment => rng.choice(&groups).map(|group| match harm {
                Harm::Truncated => Place::of(group),
                _ => Place::Segment(group.start.segment, 0..SEGMENT_HEADER),
            }),
            Target::Manifest => whole(self.manifest()),
            Target::Snapshot => self.newest_snapshot().and_then(whole),
            Target::Identity => rng.choice(self.identities()).and_then(whole),
        };
        (place.map(|place| self.harm(target, harm, place, &groups, rng))).transpose()
    }

    /// Does `harm` to the last group with values that lies, with its successor, before the first
    /// value of `slot` or above.
    pub fn damage_below(&self, slot: u64, harm: Harm, rng: &mut Rng) -> Result<Option<Damage>> {
        let groups = self.groups()?;
        let below = groups.iter().take_while(|it| it.last_slot < Some(slot));
        let candidates = followed(&groups[..below.count()]);
        let group = candidates.into_iter().rfind(|it| it.last_slot.is_some());
        let harm = |group| self.harm(Target::LogMiddle, harm, Place::of(group), &groups, rng);
        group.map(harm).transpose()
    }

    /// Zeroes every group after the one at `position`, as if it had never been written.
    pub fn erase_after(&self, position: Position) -> Result<()> {
        for group in self.groups()?.iter().filter(|it| it.start > position) {
            let (path, zeros) = (self.segment(group.start.segment), vec![0; group.length]);
            let file = File::options().write(true).open(&path);
            let written = file.and_then(|it| it.write_all_at(&zeros, group.start.offset as u64));
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }

    /// Those of a random segment that has several. Reading a long log would load the disk.
    fn groups_of_any_segment(&self, rng: &mut Rng) -> Result<Vec<Group>> {
        let mut segments = self.segments()?;
        rng.shuffle(&mut segments);
        for segment in segments {
            let groups = self.groups_of(segment)?;
            if groups.len() > 1 {
                return Ok(groups);
            }
        }
        Ok(Vec::new())
    }

    fn harm(
        &self,
        target: Target,
        harm: Harm,
        place: Place,
        groups: &[Group],
        rng: &mut Rng,
    ) -> Result<Damage> {
        let (file, used, segment) = match place {
            Place::Segment(number, used) => (self.segment(number), used, Some(number)),
            Place::File(file, length) => (file, 0..length, None),
        };
        let stray = self.stray_block(groups, rng);
        let offset = harm.apply(&file, used, &stray, rng);
        let offset = offset.with_context(|| format!("cannot damage {}", file.display()))?;
        let remnant = match (segment, target, harm) {
            (Some(number), ..) => Remnant::Listed(number),
            (None, Target::Snapshot, Harm::Deleted) => Remnant::NoSnapshot,
            (None, ..) => fs::read(&file).map_or(Remnant::NoFile, Remnant::Contents),
        };
        Ok(Damage {
            target,
            harm,
            dir: self.clone(),
            file,
            offset,
            remnant,
        })
    }

    /// The start of a real group, whose checksums hold everywhere but in the wrong place. It is
    /// zeros if the node has just recycled that group's segment.
    fn stray_block(&self, groups: &[Group], rng: &mut Rng) -> [u8; BLOCK] {
        let mut block = [0; BLOCK];
        if let Some(Group { start, .. }) = rng.choice(groups)
            && let Ok(file) = File::open(self.segment(start.segment))
        {
            let _ = file.read_exact_at(&mut block, start.offset as u64);
        }
        block
    }
}

/// Bytes that a checksum covers.
enum Place {
    Segment(SegmentNumber, Range<usize>),
    /// All of a file of this length.
    File(PathBuf, usize),
}

impl Place {
    fn of(group: &Group) -> Self {
        Self::Segment(group.start.segment, group.bytes())
    }
}

/// The last group of any segment may be a torn write that the next start dropped.
fn followed(groups: &[Group]) -> Vec<&Group> {
    let pairs = groups.iter().zip(groups.iter().skip(1));
    let pairs = pairs.filter(|(group, next)| group.start.segment == next.start.segment);
    pairs.map(|(group, _)| group).collect()
}

impl Damage {
    /// Whether the node has neither repaired the file nor finished with it.
    pub fn remains(&self) -> bool {
        let holds = |file: &Path, bytes: &[u8]| fs::read(file).is_ok_and(|it| it == bytes);
        match &self.remnant {
            Remnant::Listed(number) => self
                .dir
                .segments()
                .ok()
                .is_none_or(|it| it.contains(number)),
            Remnant::Contents(bytes) => holds(&self.file, bytes),
            Remnant::NoFile => !self.file.exists(),
            Remnant::NoSnapshot => self.dir.newest_snapshot().is_none(),
        }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", name_of(self.harm), self.file.display())?;
        match self.harm {
            Harm::Deleted => Ok(()),
            _ => write!(f, " at byte {}", self.offset),
        }
    }
}

//! Which segments count, and where each ends.

use crate::damage::{BAD_HEADER, OUTDATED};
use crate::disk::{Disk, Kind};
use crate::format::{BLOCK, GROUP_HEADER};
use crate::manifest::Manifest;
use crate::position::Sequence;
use crate::segment::Segment;
use crate::{Error, LogId, Position};

/// A segment whose groups count. Its file may be missing.
pub(crate) struct Link {
    pub sequence: Sequence,
    pub end: End,
    /// Why it is not known where the log ended before this segment. Another read may succeed, so
    /// the replay cannot be relied on to find the reason again.
    pub unknown_start: Option<Error>,
}

#[derive(Copy, Clone, PartialEq, Eq)]
pub(crate) enum End {
    /// The following segment says so.
    At(usize),
    /// What would say so is lost, and a hole follows.
    Unknown,
    /// Nothing follows, so the last group may be torn.
    Tail,
}

impl Link {
    fn new(sequence: Sequence, end: End) -> Self {
        Self {
            sequence,
            end,
            unknown_start: None,
        }
    }
}

pub(crate) struct Chain {
    /// As it was found, or as it was rebuilt.
    pub manifest: Manifest,
    /// Why the manifest is not to be believed.
    pub manifest_damage: Option<Error>,
    /// Rising.
    pub links: Vec<Link>,
    /// Damage to the segments after the last link, which hold no group.
    pub unused_damage: Vec<(Sequence, Error)>,
    /// Why the log may have gone on past its last link.
    pub lost_tail: Option<Error>,
}

impl Chain {
    pub fn load(disk: &Disk, id: LogId) -> Result<Self, Error> {
        let files = disk.list(Kind::Segment)?;
        let (mut manifest, manifest_damage) = match Manifest::load(disk, id) {
            Ok(manifest) => {
                let outdated = is_outdated(disk, id, &manifest, &files)?;
                let damage = outdated.then(|| Error::damaged(&Manifest::path(disk), 0, OUTDATED));
                (manifest, damage)
            }
            Err(error @ (Error::Damaged { .. } | Error::NotFound { .. })) => {
                (Manifest::EMPTY, Some(error))
            }
            Err(error) => return Err(error),
        };
        if let Some(highest) = files.iter().chain(&disk.list(Kind::Spare)?).max() {
            manifest.next = manifest.next.max(highest.next());
        }
        if manifest_damage.is_some() {
            manifest.segments = files;
        }
        let mut chain = Self {
            manifest,
            manifest_damage,
            links: Vec::new(),
            unused_damage: Vec::new(),
            lost_tail: None,
        };
        chain.follow(disk, id)?;
        Ok(chain)
    }

    /// Follows each segment's first group back to where the log ended before it. The newest word
    /// wins, so a tail that one opening dropped stays dropped, even if it reads as whole later.
    fn follow(&mut self, disk: &Disk, id: LogId) -> Result<(), Error> {
        let rebuilt = self.manifest_damage.is_some();
        let mut listed = self.manifest.segments.clone();
        let mut next = self.last_link(disk, id, &mut listed)?;
        while let Some(mut link) = next {
            next = match previous_end(disk, id, link.sequence)? {
                Err(error) => {
                    link.unknown_start = (rebuilt || !listed.is_empty()).then_some(error);
                    listed.pop().map(|it| Link::new(it, End::Unknown))
                }
                Ok(Position::ORIGIN) => None,
                Ok(end) => {
                    listed.truncate(listed.partition_point(|&it| it <= end.segment()));
                    // Only a manifest can tell a released segment from a lost one.
                    let released = listed.is_empty() && !rebuilt;
                    if listed.pop_if(|last| *last == end.segment()).is_none() && !released {
                        let omits = Error::damaged(&Manifest::path(disk), 0, "it omits a segment");
                        self.manifest_damage.get_or_insert(omits);
                    }
                    (!released).then(|| Link::new(end.segment(), End::At(end.offset())))
                }
            };
            self.links.push(link);
        }
        self.links.reverse();
        Ok(())
    }

    /// Takes the unused segments from the end of `listed`, and then the one before them.
    fn last_link(
        &mut self,
        disk: &Disk,
        id: LogId,
        listed: &mut Vec<Sequence>,
    ) -> Result<Option<Link>, Error> {
        let highest = listed.last().copied();
        let mut unused = 0;
        while let Some(&sequence) = listed.last() {
            let mut segment = match usable(Segment::open(disk, id, sequence))? {
                Ok(segment) => segment,
                Err(error) => {
                    self.lost_tail = Some(error);
                    break;
                }
            };
            if sequence == self.manifest.last_record.segment() || !segment.is_unused()? {
                break;
            }
            let damage = (segment.header_damage()).or_else(|| segment.unreadable(0..segment.len));
            self.unused_damage.extend(damage.map(|it| (sequence, it)));
            listed.pop();
            unused += 1;
        }
        let last = listed.pop();
        // Without a manifest, only an unbroken run of numbers up to an unused segment shows that
        // no later one was ever written.
        let reached = Sequence(last.map_or(0, |last| last.0) + unused);
        if self.manifest_damage.is_some() && (unused == 0 || highest != Some(reached)) {
            let reason = "nothing else shows where the log ended";
            let error = Error::damaged(&Manifest::path(disk), 0, reason);
            self.lost_tail.get_or_insert(error);
        }
        let end = match self.lost_tail {
            Some(_) => End::Unknown,
            None => End::Tail,
        };
        Ok(last.map(|sequence| Link::new(sequence, end)))
    }
}

/// Where the log ended before a segment, or the damage that hides it.
fn previous_end(
    disk: &Disk,
    id: LogId,
    sequence: Sequence,
) -> Result<Result<Position, Error>, Error> {
    usable(Segment::open(disk, id, sequence).and_then(|mut segment| {
        (segment.corrected_group_header(BLOCK)?)
            .map(|header| header.previous_end)
            .filter(|end| end.segment() < sequence)
            .ok_or_else(|| segment.damaged(BLOCK..BLOCK + GROUP_HEADER, BAD_HEADER))
    }))
}

/// Unlisted segments get recycled, so a manifest put back from an older copy must not be believed.
/// A crash leaves at most the next segment unlisted, and that one unused.
fn is_outdated(
    disk: &Disk,
    id: LogId,
    manifest: &Manifest,
    files: &[Sequence],
) -> Result<bool, Error> {
    match files.last() {
        Some(&last) if last == manifest.next => match usable(Segment::open(disk, id, last))? {
            Ok(mut segment) => Ok(!segment.is_unused()?),
            Err(_) => Ok(true),
        },
        last => Ok(last > Some(&manifest.next)),
    }
}

/// Sets damage, the inner error, apart from a failure that ends the scan.
pub(crate) fn usable<T>(opened: Result<T, Error>) -> Result<Result<T, Error>, Error> {
    match opened {
        Err(error) if error.damage().is_none() => Err(error),
        opened => Ok(opened),
    }
}

//! Who belongs to a shard in an epoch, at which feature level, and what each change makes of that.

use std::collections::BTreeMap;

use baton_codec::Frame;
use baton_tuning::NodeId;
use bytes::{Buf, BufMut};
use rkyv::with::Skip;
use rkyv::{Archive, Deserialize, Serialize};

use super::change::{Change, Objection};
use super::member::{Disk, MOST_MEMBERS, Member, Rank, is_member_list};
use super::stop::StopReason;
use crate::types::{Batch, Epoch, Level, Membership, NodeSet, Slot, Version, number};

/// How many removed disks are remembered.
const MOST_RETIRED: usize = 64;

number! {
    /// Drawn at random, to name something that must never be taken for another.
    Nonce(pub u64)
}

/// The epoch that was begun for a member after it had lost its memory, and the nonce that it asked
/// with. Only the process that drew the nonce knows that it has never voted in that epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admitted {
    pub epoch: Epoch,
    pub nonce: Nonce,
}

/// The members of an epoch. Within one, a node id stands for one disk.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Configuration {
    pub epoch: Epoch,
    /// The epoch's first slot.
    pub start: Slot,
    /// In order of id.
    pub members: Vec<Member>,
    retired: Vec<Disk>,
    /// It never falls. A barrier has it, and the fields below, behind the archive.
    #[rkyv(with = Skip)]
    pub level: Level,
    /// The state machine's, which never falls either.
    #[rkyv(with = Skip)]
    pub version: Version,
    /// How many epochs have left the members as they were.
    #[rkyv(with = Skip)]
    same_members: u32,
    /// The latest of each member.
    #[rkyv(with = Skip)]
    admissions: BTreeMap<NodeId, Admitted>,
}

impl Configuration {
    /// The first epoch. A joiner, which never had a part in it, knows no founders.
    pub fn founding(founders: NodeSet) -> Self {
        let member = |id| Member {
            id,
            disk: Disk::Founder,
            rank: Rank::Voter,
            address: None,
        };
        Self {
            epoch: Epoch::default(),
            start: Slot::default(),
            members: founders.iter().map(member).collect(),
            retired: Vec::new(),
            level: Level::FIRST,
            version: Version::FIRST,
            same_members: 0,
            admissions: BTreeMap::new(),
        }
    }

    /// The barrier that opens this epoch. The first has none.
    pub fn barrier(&self) -> Option<Batch> {
        let mut bytes = baton_codec::encode(self).as_bytes().to_vec();
        // A build of level 1 cannot read a barrier with these, and so never enters its epoch.
        if self.level > Level::FIRST {
            bytes.put_u16_le(self.level.0);
            bytes.put_u32_le(self.same_members);
            bytes.put_u32_le(self.version.0);
            for (id, Admitted { epoch, nonce }) in &self.admissions {
                bytes.put_u16_le(id.get());
                bytes.put_u32_le(epoch.0);
                bytes.put_u64_le(nonce.0);
            }
        }
        (self.epoch > Epoch::default()).then(|| Batch::barrier(&bytes))
    }

    /// What `batch` opens, if it is a barrier, for a build that supports `supported`.
    pub fn of_barrier(batch: &Batch, supported: Level) -> Result<Option<Self>, StopReason> {
        let Some(bytes) = batch.as_barrier() else {
            return Ok(None);
        };
        let parts = Frame::announced_len(bytes).and_then(|len| bytes.split_at_checked(len));
        let (frame, mut rest) = parts.ok_or(StopReason::UnknownBarrier)?;
        let level = rest.try_get_u16_le().map_or(Level::FIRST, Level);
        StopReason::check_level(level, supported)?;
        let same_members = rest.try_get_u32_le().unwrap_or(0);
        let version = rest.try_get_u32_le().map_or(Version::FIRST, Version);
        let mut admissions = BTreeMap::new();
        while let Some(mut fields) = rest.split_off(..2 + 4 + 8) {
            let id = NodeId::new(fields.get_u16_le());
            let (epoch, nonce) = (Epoch(fields.get_u32_le()), Nonce(fields.get_u64_le()));
            admissions.insert(id, Admitted { epoch, nonce });
        }
        let frame = Frame::from_bytes(frame).ok().filter(|_| rest.is_empty());
        let archived = frame.and_then(|frame| baton_codec::decode(&frame).ok());
        let opened = archived.map(|archived| Self {
            level,
            version,
            same_members,
            admissions,
            ..archived
        });
        let opened = opened.filter(Self::is_possible);
        opened.map(Some).ok_or(StopReason::UnknownBarrier)
    }

    /// Whether changes can lead to it, which all that uses a configuration relies on.
    fn is_possible(&self) -> bool {
        let is_plain = self.same_members == 0
            && self.admissions.is_empty()
            && self.version == Version::FIRST
            && self.of_rank(Rank::ReadReplica).is_empty();
        (self.level > Level::FIRST || (self.level == Level::FIRST && is_plain))
            && self.same_members <= self.epoch.0
            && self.epoch > Epoch::default()
            && self.start > Slot::default()
            && is_member_list(self.members.iter().map(|member| member.id))
            && self.members.iter().any(|member| member.rank == Rank::Voter)
            && self.retired.len() <= MOST_RETIRED
    }

    /// The next epoch's configuration, but for its start, if the level rises, or the state
    /// machine's version, or both.
    pub fn upgraded(&self, level: Level, version: Version) -> Self {
        assert!(
            level >= self.level && version >= self.version,
            "neither ever falls"
        );
        Self {
            epoch: Epoch(self.epoch.0 + 1),
            level,
            version,
            same_members: self.same_members + 1,
            ..self.clone()
        }
    }

    /// Whether node `id` may ask to be admitted on `disk`: the member's own, or a new one.
    pub fn may_admit(&self, id: NodeId, disk: Disk) -> bool {
        let is_new = disk != Disk::Founder && !self.retired.contains(&disk);
        (self.member(id)).is_some_and(|member| member.disk == disk || is_new)
    }

    /// The next epoch's configuration, but for its start, if it admits member `id` on `disk`.
    ///
    /// A voter stays one. It has never voted in that epoch, and a quorum of the others holds all
    /// before it, so it is no different from one that lags.
    pub fn admitting(&self, id: NodeId, disk: Disk, nonce: Nonce) -> Option<Self> {
        if self.level < Level::SECOND || !self.may_admit(id, disk) {
            return None;
        }
        let (mut next, epoch) = (self.clone(), Epoch(self.epoch.0 + 1));
        match std::mem::replace(&mut next.member_mut(id).ok()?.disk, disk) {
            same if same == disk => next.same_members += 1,
            former => next.retire_disk(former),
        }
        next.admissions.insert(id, Admitted { epoch, nonce });
        Some(Self { epoch, ..next })
    }

    /// The latest admission of node `id`, if it is a member on `disk`.
    pub fn admission(&self, id: NodeId, disk: Disk) -> Option<Admitted> {
        self.member(id).filter(|member| member.disk == disk)?;
        self.admissions.get(&id).copied()
    }

    pub fn membership_changes(&self) -> u32 {
        self.epoch.0.saturating_sub(self.same_members)
    }

    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn of_rank(&self, rank: Rank) -> NodeSet {
        let members = self.members.iter().filter(|member| member.rank == rank);
        members.map(|member| member.id).collect()
    }

    /// To the protocol, a read replica is a joiner.
    pub fn membership(&self) -> Membership {
        let all: NodeSet = self.members.iter().map(|member| member.id).collect();
        let voters = self.of_rank(Rank::Voter);
        Membership {
            epoch: self.epoch,
            start: self.start,
            voters,
            joiners: all.without(voters),
        }
    }

    /// The membership for node `id` on `disk` to act on. One that is not a
    /// member gets an empty one, so that it takes part in nothing.
    pub fn membership_for(&self, id: NodeId, disk: Disk) -> Membership {
        let membership = self.membership();
        if self.member(id).is_some_and(|member| member.disk == disk) {
            return membership;
        }
        Membership {
            voters: NodeSet::default(),
            joiners: NodeSet::default(),
            ..membership
        }
    }

    /// The next epoch's configuration, but for its start. None if `change` is in effect.
    pub fn after(&self, change: &Change) -> Result<Option<Self>, Objection> {
        let mut next = self.clone();
        match change {
            Change::AddReadReplica { .. } if self.level < Level::SECOND => {
                return Err(Objection::LevelTooLow);
            }
            Change::Add { id, disk, address }
            | Change::AddReadReplica { id, disk, address }
            | Change::Replace { id, disk, address } => {
                let was_replica = self.of_rank(Rank::ReadReplica).contains(*id);
                let is_replica = match change {
                    Change::Replace { .. } => was_replica,
                    _ => matches!(change, Change::AddReadReplica { .. }),
                };
                let rank = if is_replica {
                    Rank::ReadReplica
                } else {
                    Rank::Joiner
                };
                match (self.member(*id), change) {
                    (Some(_), _) if is_replica != was_replica => return Err(Objection::OtherRank),
                    (Some(member), _) if member.disk == *disk => {}
                    (None, Change::Replace { .. }) => return Err(Objection::NotMember),
                    (None, _) | (_, Change::Replace { .. }) => next.add(*id, *disk, rank)?,
                    (Some(_), _) => return Err(Objection::AlreadyMember),
                }
                next.member_mut(*id)?.address = Some(address.clone());
            }
            Change::Remove { id } => next.retire(*id),
            Change::Move { id, address } => next.member_mut(*id)?.address = Some(address.clone()),
            Change::Promote { id } if self.of_rank(Rank::ReadReplica).contains(*id) => {
                return Err(Objection::OtherRank);
            }
            Change::Promote { id } => next.member_mut(*id)?.rank = Rank::Voter,
        }
        if next.membership().voters.is_empty() {
            return Err(Objection::LastVoter);
        }
        Ok((next != *self).then(|| Self {
            epoch: Epoch(self.epoch.0 + 1),
            ..next
        }))
    }

    fn member_mut(&mut self, id: NodeId) -> Result<&mut Member, Objection> {
        self.members
            .iter_mut()
            .find(|member| member.id == id)
            .ok_or(Objection::NotMember)
    }

    fn add(&mut self, id: NodeId, disk: Disk, rank: Rank) -> Result<(), Objection> {
        if disk == Disk::Founder || self.retired.contains(&disk) || id.get() == 0 {
            return Err(Objection::Retired);
        }
        self.retire(id);
        if self.members.len() >= MOST_MEMBERS {
            return Err(Objection::TooMany);
        }
        self.members.push(Member {
            id,
            disk,
            rank,
            address: None,
        });
        self.members.sort_by_key(|member| member.id);
        Ok(())
    }

    fn retire(&mut self, id: NodeId) {
        self.admissions.remove(&id);
        if let Some(at) = self.members.iter().position(|member| member.id == id) {
            let disk = self.members.remove(at).disk;
            self.retire_disk(disk);
        }
    }

    fn retire_disk(&mut self, disk: Disk) {
        self.retired.push(disk);
        self.retired
            .drain(..self.retired.len().saturating_sub(MOST_RETIRED));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn founders(count: u16) -> Configuration {
        Configuration::founding((1..=count).map(NodeId::new).collect())
    }

    fn add(id: u16, disk: u8) -> Change {
        Change::Add {
            id: NodeId::new(id),
            disk: Disk::Joined([disk; 16]),
            address: "h:1".into(),
        }
    }

    fn replace(id: u16, disk: u8) -> Change {
        Change::Replace {
            id: NodeId::new(id),
            disk: Disk::Joined([disk; 16]),
            address: "h:1".into(),
        }
    }

    #[test]
    fn a_change_that_is_in_effect_changes_nothing() {
        for change in [
            add(4, 1),
            replace(3, 1),
            Change::Remove { id: NodeId::new(2) },
        ] {
            let next = founders(3).after(&change).unwrap().unwrap();
            assert_eq!((next.epoch, next.after(&change)), (Epoch(1), Ok(None)));
        }
    }

    #[test]
    fn a_replaced_disk_has_no_part_and_cannot_come_back() {
        let id = NodeId::new(3);
        let next = founders(3).after(&replace(3, 1)).unwrap().unwrap();
        assert!(next.membership_for(id, Disk::Founder).all().is_empty());
        assert_eq!(
            next.membership_for(id, Disk::Joined([1; 16])).joiners,
            NodeSet::of(id)
        );
        let later = next.after(&replace(3, 2)).unwrap().unwrap();
        assert_eq!(later.after(&replace(3, 1)), Err(Objection::Retired));
    }

    #[test]
    fn an_admission_keeps_the_voters_and_retires_any_other_disk() {
        let (id, new, nonce) = (NodeId::new(3), Disk::Joined([1; 16]), Nonce(7));
        assert_eq!(founders(3).admitting(id, Disk::Founder, nonce), None);
        let raised = founders(3).upgraded(Level::SECOND, Version::FIRST);
        let same = raised.admitting(id, Disk::Founder, nonce).unwrap();
        let other = same.admitting(id, new, nonce).unwrap();
        assert_eq!(other.membership().voters, raised.membership().voters);
        assert_eq!([&same, &other].map(|it| it.membership_changes()), [0, 1]);
        assert!(!other.may_admit(id, Disk::Founder) && !other.may_admit(NodeId::new(4), new));

        let start = Slot::new(1);
        let other = Configuration { start, ..other };
        let read = Configuration::of_barrier(&other.barrier().unwrap(), Level::SECOND);
        let epoch = other.epoch;
        assert_eq!(other.admission(id, new), Some(Admitted { epoch, nonce }));
        assert_eq!(read, Ok(Some(other)));
    }

    #[test]
    fn senseless_changes_are_refused() {
        assert_eq!(founders(3).after(&add(3, 1)), Err(Objection::AlreadyMember));
        assert_eq!(founders(3).after(&replace(4, 1)), Err(Objection::NotMember));
        assert_eq!(founders(7).after(&add(8, 1)), Err(Objection::TooMany));
        assert_eq!(founders(1).after(&replace(1, 1)), Err(Objection::LastVoter));
        assert_eq!(
            founders(1).after(&Change::Remove { id: NodeId::new(1) }),
            Err(Objection::LastVoter)
        );
    }

    #[test]
    fn a_barrier_that_no_change_leads_to_is_not_understood() {
        let read = |edit: fn(&mut Configuration)| {
            let mut next = founders(7).upgraded(Level::SECOND, Version::FIRST);
            next.start = Slot::new(1);
            edit(&mut next);
            Configuration::of_barrier(&next.barrier().unwrap(), Level::LATEST).map(drop)
        };
        assert_eq!(read(|_| {}), Ok(()));
        let edits: [fn(&mut Configuration); 8] = [
            |it| it.members.swap(0, 1),
            |it| it.members[1].id = NodeId::new(1),
            |it| it.members[0].id = NodeId::new(0),
            |it| it.members.extend(founders(8).members.pop()),
            |it| it.members.clear(),
            |it| it.retired = vec![Disk::Founder; MOST_RETIRED + 1],
            |it| it.start = Slot::new(0),
            |it| it.same_members = 2,
        ];
        assert_eq!(edits.map(read), [Err(StopReason::UnknownBarrier); 8]);
    }
}

//! Who dials whom, at which address, and which of two connections stays.
//!
//! Either node of a pair may be the only one that knows where the other is, so both dial. The lower
//! id does so at once. The higher id pauses before each attempt, and so as a rule is called first.
//! If two calls cross, the lower id's stays. The first release lets any call replace its connection,
//! so a crossing can end both; the lower id then has the whole pause to dial alone.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use crate::protocol::{Disk, Member};
use crate::types::Moment;

/// Far longer than the lower id takes to dial again.
const HIGHER_ID_PAUSE: Duration = Duration::from_millis(500);

/// Where the membership and the cluster file disagree on an address, each is
/// tried for this long in turn: either may be the one that is out of date.
const TRIAL: Duration = Duration::from_secs(2);

/// What a node knows of a peer.
#[derive(Debug, Default)]
pub struct Contact {
    /// Starting with the one to use now.
    addresses: Vec<String>,
    /// The disk that is a member under the peer's id.
    disk: Option<Disk>,
}

impl Contact {
    /// The peers among `members` and the nodes `listed` in the cluster file. Of two members with
    /// one id, the first counts for more.
    pub fn of_peers<'a>(
        me: NodeId,
        members: impl IntoIterator<Item = &'a Member>,
        listed: impl IntoIterator<Item = (NodeId, String)>,
    ) -> BTreeMap<NodeId, Self> {
        let members = (members.into_iter()).map(|it| (it.id, it.address.clone(), Some(it.disk)));
        let listed = (listed.into_iter()).map(|(id, address)| (id, Some(address), None));
        let mut contacts = BTreeMap::<_, Self>::new();
        for (id, address, disk) in members.chain(listed).filter(|&(id, ..)| id != me) {
            let contact = contacts.entry(id).or_default();
            contact.disk = contact.disk.or(disk);
            (contact.addresses).extend(address.filter(|new| !contact.addresses.contains(new)));
        }
        contacts
    }

    fn may_be_member(&self, disk: Disk) -> bool {
        self.disk.is_none_or(|member| member == disk)
    }
}

/// Which end has opened a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    Me,
    Peer,
}

/// What to do while there is no connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dial<'a> {
    pub address: &'a str,
    /// The least wait before each attempt.
    pub pause: Duration,
}

/// What becomes of the connection, if there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Review {
    Keep,
    HangUp,
}

#[derive(Clone, Copy, Debug)]
struct Connection {
    caller: Caller,
    disk: Disk,
    since: Moment,
}

/// One node's side of its connection to one peer.
#[derive(Debug)]
pub struct Dialer {
    me: NodeId,
    peer: NodeId,
    contact: Contact,
    connection: Option<Connection>,
    /// Since when the first address has been tried in vain.
    trial_began: Option<Moment>,
    /// Until then only the member's disk may call, so that this node gets to dial.
    members_only_until: Moment,
}

impl Dialer {
    pub fn new(me: NodeId, peer: NodeId, contact: Contact) -> Self {
        Self {
            me,
            peer,
            contact,
            connection: None,
            trial_began: None,
            members_only_until: Moment::default(),
        }
    }

    pub fn set_contact(&mut self, contact: Contact) {
        if contact.addresses.first() != self.contact.addresses.first() {
            self.trial_began = None;
        }
        self.contact = contact;
    }

    /// None if this node can only wait to be called.
    pub fn dial(&self) -> Option<Dial<'_>> {
        let address = self.contact.addresses.first()?;
        let pause = match self.me < self.peer {
            true => Duration::ZERO,
            false => HIGHER_ID_PAUSE,
        };
        Some(Dial { address, pause })
    }

    /// Whether to take a call from `disk`, in place of any connection that there is.
    pub fn accepts(&self, disk: Disk, now: Moment) -> bool {
        let may_be_member = self.contact.may_be_member(disk);
        let Some(current) = self.connection else {
            return may_be_member || now >= self.members_only_until;
        };
        let has_crossed = current.caller == Caller::Me && current.disk == disk;
        // A replaced disk that is still running must not push its successor out.
        may_be_member && !(has_crossed && self.me < self.peer)
    }

    pub fn on_connected(&mut self, caller: Caller, disk: Disk, now: Moment) {
        self.connection = Some(Connection {
            caller,
            disk,
            since: now,
        });
    }

    pub fn on_disconnected(&mut self) {
        self.connection = None;
    }

    /// Moves on to the next address, if this one has had its trial.
    pub fn review(&mut self, now: Moment) -> Review {
        let addresses = self.contact.addresses.len();
        let Some(current) = self.connection else {
            if now - *self.trial_began.get_or_insert(now) >= TRIAL && addresses > 0 {
                self.contact.addresses.rotate_left(1);
                self.trial_began = Some(now);
            }
            return Review::Keep;
        };
        let has_other_address = addresses > usize::from(current.caller == Caller::Me);
        if self.contact.may_be_member(current.disk) || !has_other_address {
            self.trial_began = None;
            return Review::Keep;
        }
        // A replaced disk that is still running must not keep its successor from being
        // called. It gets its trial, since this node may be the one that is behind.
        self.trial_began.get_or_insert(current.since);
        if now - current.since < TRIAL {
            return Review::Keep;
        }
        self.members_only_until = now + TRIAL * addresses as u32;
        Review::HangUp
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Rank;

    const MEMBER: Disk = Disk::Joined([1; 16]);
    const REPLACED: Disk = Disk::Founder;
    const START: Moment = Moment(Duration::ZERO);

    /// The membership has the peer at `new:1`, and the cluster file at `listed`.
    fn dialer(me: u16, peer: u16, listed: &str) -> Dialer {
        let (me, id) = (NodeId::new(me), NodeId::new(peer));
        let member = Member {
            id,
            disk: MEMBER,
            rank: Rank::Voter,
            address: Some("new:1".into()),
        };
        let mut contacts = Contact::of_peers(me, [&member], [(id, listed.into())]);
        Dialer::new(me, id, contacts.remove(&id).unwrap())
    }

    #[test]
    fn both_dial_and_the_lower_id_goes_first() {
        let pause = |me, peer| dialer(me, peer, "new:1").dial().unwrap().pause;
        assert!(pause(1, 2).is_zero() && !pause(2, 1).is_zero());
    }

    #[test]
    fn of_two_calls_that_cross_both_nodes_keep_that_of_the_lower_id() {
        let [mut lower, mut higher] = [dialer(1, 2, "new:1"), dialer(2, 1, "new:1")];
        lower.on_connected(Caller::Me, MEMBER, START);
        higher.on_connected(Caller::Me, MEMBER, START);
        assert!(!lower.accepts(MEMBER, START) && higher.accepts(MEMBER, START));
    }

    #[test]
    fn a_peer_that_calls_again_has_lost_its_last_connection() {
        for mut dialer in [dialer(1, 2, "new:1"), dialer(2, 1, "new:1")] {
            dialer.on_connected(Caller::Peer, MEMBER, START);
            assert!(dialer.accepts(MEMBER, START) && !dialer.accepts(REPLACED, START));
            assert_eq!(dialer.review(START + 9 * TRIAL), Review::Keep);
        }
    }

    #[test]
    fn a_replaced_disk_that_keeps_calling_leaves_time_to_dial_each_address() {
        let mut dialer = dialer(2, 1, "old:1");
        dialer.on_connected(Caller::Peer, REPLACED, START);
        assert_eq!(dialer.review(START), Review::Keep);
        assert_eq!(dialer.review(START + TRIAL), Review::HangUp);
        dialer.on_disconnected();
        for (trials, address) in [(1, "old:1"), (2, "new:1")] {
            let now = START + trials * TRIAL;
            dialer.review(now);
            assert_eq!(dialer.dial().unwrap().address, address);
            assert!(!dialer.accepts(REPLACED, now) && dialer.accepts(MEMBER, now));
        }
        assert!(dialer.accepts(REPLACED, START + 3 * TRIAL));
    }

    #[test]
    fn another_disk_at_the_only_address_stays_connected() {
        let mut dialer = dialer(1, 2, "new:1");
        dialer.on_connected(Caller::Me, REPLACED, START);
        assert_eq!(dialer.review(START + 9 * TRIAL), Review::Keep);
    }
}

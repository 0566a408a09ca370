//! Who knows whose address, and so which nodes can have a connection.

use std::collections::BTreeMap;

use baton_core::NodeSet;
use baton_core::dialing::{Contact, Dialer};
use baton_core::protocol::Member;
use baton_tuning::NodeId;

#[derive(Default)]
pub struct Addresses {
    /// Whom each machine's latest process dials.
    dialled: BTreeMap<NodeId, NodeSet>,
}

impl Addresses {
    /// `node` now knows these `members`, beside the nodes `listed` in its cluster file.
    pub fn learn(&mut self, node: NodeId, members: &[Member], listed: NodeSet) {
        let listed = listed.iter().map(|id| (id, format!("machine-{id}")));
        let dials = |(peer, contact)| Dialer::new(node, peer, contact).dial().map(|_| peer);
        let contacts = Contact::of_peers(node, members, listed).into_iter();
        (self.dialled).insert(node, contacts.filter_map(dials).collect());
    }

    pub fn can_connect(&self, one: NodeId, other: NodeId) -> bool {
        let dials = |from, to| self.dialled.get(&from).is_some_and(|it| it.contains(to));
        dials(one, other) || dials(other, one)
    }
}

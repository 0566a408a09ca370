//! Finding out that replicas differ, and which is the odd one out.
//!
//! Each sends its peers the digests of the slots that it has applied, judges for itself, and
//! passes its verdicts on. Only a majority of the voters names a replica. Slots are judged in order, and a replica that has
//! been named has no more say. So a state machine that answers at random cannot get all fenced.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use crate::apply::{Applier, RecentDigests};
use crate::consensus::Agents;
use crate::effects::{Notice, Outbox};
use crate::options::Options;
use crate::protocol::{
    Difference, Digest, Digests, Divergence, Message, Nonce, ShardStatus, StateId,
};
use crate::types::{Level, Membership, Moment, NodeSet, Slot, Span};

#[derive(Debug)]
pub(crate) struct Comparison {
    me: NodeId,
    state: StateId,
    own: Option<Divergence>,
    peers: BTreeMap<NodeId, Peer>,
    /// The peers have had the digests below this slot, and since when.
    sent: (Slot, Moment),
    /// Its state or a verdict has changed since then.
    must_send: bool,
    report_every: Duration,
    alarm_after: Duration,
    must_judge: bool,
}

#[derive(Debug, Default)]
struct Peer {
    state: StateId,
    digests: RecentDigests,
    /// Below this slot there is nothing left to compare.
    agreed: Slot,
    verdict: Verdict,
    /// As it has said.
    disputed: Option<Slot>,
}

#[derive(Clone, Copy, Debug, Default)]
enum Verdict {
    #[default]
    None,
    /// It differs from this replica in this slot, and has since then. A third may be about to settle that.
    Awaited(Slot, Moment),
    Disputed(Slot),
    Diverged(Divergence),
}

impl Peer {
    fn has_diverged(&self) -> bool {
        matches!(self.verdict, Verdict::Diverged(_))
    }

    /// The first slot in which it differs from `own`.
    fn compare(&mut self, own: &RecentDigests) -> Option<Slot> {
        let (ours, theirs) = (own.span(), self.digests.span());
        let start = self.agreed.max(ours.start).max(theirs.start);
        let both = Span::new(start, ours.end.min(theirs.end).max(start));
        let first = (both.slots()).find(|&slot| own.get(slot) != self.digests.get(slot));
        self.agreed = first.unwrap_or(both.end);
        first
    }
}

impl Comparison {
    pub fn new(
        options: &Options,
        own: Option<Divergence>,
        process: Nonce,
        applier: &Applier,
    ) -> Self {
        let loaded = applier.loaded();
        Self {
            me: options.me,
            own,
            peers: BTreeMap::new(),
            state: StateId { process, loaded },
            sent: (applier.applied(), Moment::default()),
            must_send: false,
            report_every: options.report_every(),
            alarm_after: options.alarm_after() / 2,
            must_judge: false,
        }
    }

    pub fn own(&self) -> Option<Divergence> {
        self.own
    }

    /// The members that are known to have diverged, this one included.
    pub fn diverged(&self) -> NodeSet {
        let peers = self.peers.iter().filter(|(_, peer)| peer.has_diverged());
        (peers.map(|(&id, _)| id).chain(self.own.map(|_| self.me))).collect()
    }

    /// The first slot in which it differs from a peer, while that is not settled.
    fn unsettled(&self) -> Option<Slot> {
        let slots = self.peers.values().filter_map(|peer| match peer.verdict {
            Verdict::Awaited(slot, _) | Verdict::Disputed(slot) => Some(slot),
            Verdict::None | Verdict::Diverged(_) => None,
        });
        slots.min()
    }

    pub fn report(&self, status: &mut ShardStatus) {
        status.diverged = self.diverged().iter().collect();
        let disputed = self.peers.values().filter_map(|peer| match peer.verdict {
            Verdict::Disputed(slot) => Some(slot),
            _ => None,
        });
        status.disputed = disputed.min();
    }

    /// The state has been replaced by a peer's.
    pub fn on_rebuilt(&mut self) {
        self.own = None;
    }

    fn end_disputes(&mut self) {
        let disputing = self.peers.values_mut().filter(|peer| !peer.has_diverged());
        disputing.for_each(|peer| peer.verdict = Verdict::None);
    }

    /// A new connection gets all that there is.
    pub fn on_open(&self, peer: NodeId, applier: &Applier, out: &mut Outbox) {
        self.send(NodeSet::of(peer), Slot::default(), applier, out);
    }

    fn send(&self, to: NodeSet, first: Slot, applier: &Applier, out: &mut Outbox) {
        let own = applier.digests();
        let span = Span::new(first.max(own.span().start), own.span().end);
        let slots = span.slots().filter(|_| self.own.is_none());
        let peers = self
            .peers
            .iter()
            .filter_map(|(&id, peer)| match peer.verdict {
                Verdict::Diverged(divergence) => Some((id, peer.state, divergence)),
                _ => None,
            });
        let digests = Digests {
            state: self.state,
            first: span.start,
            disputed: self.unsettled(),
            values: slots.filter_map(|slot| own.get(slot)).collect(),
            diverged: (peers.chain(self.own.map(|it| (self.me, self.state, it)))).collect(),
        };
        out.send(to, Message::Digests(digests.into()));
    }

    pub fn on_digests(&mut self, from: NodeId, digests: &Digests, out: &mut Outbox) {
        let peer = self.peers.entry(from).or_default();
        if peer.state != digests.state {
            *peer = Peer {
                state: digests.state,
                ..Peer::default()
            };
        }
        peer.disputed = digests.disputed;
        peer.digests.put(digests.first, &digests.values);
        peer.agreed = peer.agreed.min(digests.first);
        self.must_judge = true;
        for &(node, state, divergence) in &digests.diverged {
            let known = (node == self.me).then_some(self.state);
            if known.or(self.peers.get(&node).map(|it| it.state)) == Some(state) {
                self.name(node, divergence, out);
            }
        }
    }

    fn name(&mut self, node: NodeId, divergence: Divergence, out: &mut Outbox) {
        if node == self.me {
            if self.own.is_some() {
                return;
            }
            self.own = Some(divergence);
            self.end_disputes();
        } else {
            let peer = self.peers.entry(node).or_default();
            if peer.has_diverged() {
                return;
            }
            peer.verdict = Verdict::Diverged(divergence);
        }
        self.must_send = true;
        out.notice(Notice::Diverged { node, divergence });
    }

    pub fn review(&mut self, agents: &Agents, applier: &Applier, out: &mut Outbox) {
        if std::mem::replace(&mut self.state.loaded, applier.loaded()) != applier.loaded() {
            self.must_send = true;
            self.end_disputes();
        }
        let (members, (sent, at)) = (agents.epochs.members(), self.sent);
        let unsent = applier.applied() - sent;
        let is_due = unsent >= RecentDigests::MOST as u64 / 4
            || (unsent > 0 && out.is_due(at + self.report_every));
        self.peers.retain(|&id, _| members.all().contains(id));
        if std::mem::take(&mut self.must_judge) || is_due {
            self.judge(&members, applier.digests(), out);
        }
        if std::mem::take(&mut self.must_send) || is_due {
            self.sent = (applier.applied(), out.now());
            let to = (agents.election.peers()).allowing(members.peers_of(self.me), Level::SECOND);
            self.send(to, sent, applier, out);
        }
        for (&peer, Peer { verdict, .. }) in &mut self.peers {
            if let Verdict::Awaited(slot, since) = *verdict
                && out.is_due(since + self.alarm_after)
            {
                *verdict = Verdict::Disputed(slot);
                out.notice(Notice::Disputed { peer, slot });
            }
        }
    }

    /// Those of `nodes` whose states are no copy of one side of a dispute, and so can settle it.
    fn independent(&self, nodes: NodeSet) -> NodeSet {
        let trusted = self.peers.values().filter(|peer| !peer.has_diverged());
        let dispute = trusted
            .filter_map(|it| it.disputed)
            .chain(self.unsettled())
            .min();
        let state = |id| self.peers.get(&id).map_or(self.state, |peer| peer.state);
        nodes
            .iter()
            .filter(|&id| dispute.is_none_or(|slot| state(id).loaded <= slot))
            .collect()
    }

    fn judge(&mut self, members: &Membership, own: &RecentDigests, out: &mut Outbox) {
        let mut first = own.span().end;
        let peers = self.peers.values_mut();
        for peer in peers.filter(|peer| self.own.is_none() && !peer.has_diverged()) {
            if let Some(slot) = peer.compare(own) {
                first = first.min(slot);
                if let Verdict::None = peer.verdict {
                    peer.verdict = Verdict::Awaited(slot, out.now());
                }
            }
        }
        for slot in Span::new(first, own.span().end).slots() {
            let voters = self.independent(members.voters);
            let peers = self.peers.iter().filter(|(_, peer)| !peer.has_diverged());
            let all = peers
                .map(|(&id, peer)| (id, &peer.digests))
                .chain([(self.me, own)]);
            let said = Vec::from_iter(all.filter_map(|(id, it)| Some((id, it.get(slot)?))));
            for (node, difference) in odd_ones_out(members, voters, &said) {
                self.name(node, Divergence { slot, difference }, out);
            }
            if self.own.is_some() {
                return;
            }
        }
    }
}

/// Those that differ from a majority of the voters, if those that `count` make one.
fn odd_ones_out(
    members: &Membership,
    count: NodeSet,
    said: &[(NodeId, Digest)],
) -> Vec<(NodeId, Difference)> {
    let counted = || said.iter().filter(move |it| count.contains(it.0));
    let saying = |digest| counted().filter(move |it| it.1 == digest).map(|it| it.0);
    let Some(&(_, right)) = said
        .iter()
        .find(|it| members.is_quorum(saying(it.1).collect()))
    else {
        return Vec::new();
    };
    let difference = |digest: Digest| match digest.decided == right.decided {
        true => Difference::Answered,
        false => Difference::Decided,
    };
    let odd = said.iter().filter(|it| it.1 != right);
    odd.map(|&(node, digest)| (node, difference(digest)))
        .collect()
}

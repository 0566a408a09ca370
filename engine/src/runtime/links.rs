//! One connection to each peer. The node with the lower id dials.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use baton_core::NodeSet;
use baton_core::protocol::Member;
use baton_netio::{
    Accepted, Credentials, Disk, Hello, Levels, Limits, Link, LinkEvent, Stream, Wire,
};
use baton_tuning::{Node, NodeId};

use super::executor::Backlog;
use super::levels::NodeLevels;

/// The largest frame between nodes: a full batch or chunk, and one more entry.
const FRAME_BYTES: usize = 8 << 20;

/// Bytes taken from one peer in one pass.
const PASS_BYTES: usize = 512 << 10;

/// Members, former members that still call, and nodes not yet heard of.
const MOST_PEERS: usize = 32;

/// Where the membership and the cluster file disagree on an address, each is
/// tried for this long in turn: either may be the one that is out of date.
const ADDRESS_TRIAL: Duration = Duration::from_secs(2);

pub(crate) struct LinkOptions {
    /// The nodes of the cluster file, which a replica far behind can still ask.
    pub nodes: Vec<Node>,
    /// What to say to peers, but for whom it is addressed to.
    pub hello: Hello,
    pub credentials: Credentials,
    pub levels: Arc<NodeLevels>,
    pub queue_bytes: usize,
    /// A connection that is silent for this long is dialled again.
    pub silence: Duration,
}

impl LinkOptions {
    fn link(&self, to: NodeId, address: Option<&String>) -> Link {
        let limits = Limits {
            frame_bytes: FRAME_BYTES,
            queue_bytes: self.queue_bytes,
        };
        let Some(address) = address else {
            return Link::accepting(limits, Some(self.silence));
        };
        let hello = Hello {
            to: to.get(),
            ..self.hello.clone()
        };
        let (address, credentials) = (address.clone(), self.credentials.clone());
        let link = Link::dialing(address, hello, credentials, limits, Some(self.silence));
        link.with_levels(self.levels.own)
    }
}

/// A peer's connection, past its handshake.
pub(crate) struct PeerConnection {
    id: NodeId,
    disk: Disk,
    stream: Stream,
}

impl PeerConnection {
    pub fn new(id: NodeId, accepted: Accepted) -> Self {
        Self {
            id,
            disk: accepted.hello.disk,
            stream: accepted.stream,
        }
    }
}

pub(crate) enum PeerEvent<M> {
    /// With the levels that the peer said.
    Up(Levels),
    Message(M),
    Down,
}

struct Peer {
    link: Link,
    /// Where to dial, starting with the one to use now. Empty if the peer dials.
    addresses: Vec<String>,
    /// What `link` dials, and since when it has done so in vain.
    dialing: Option<(String, Instant)>,
    /// The disk that is a member under this id.
    disk: Option<Disk>,
    /// The disk that `link` last led to.
    linked: Option<Disk>,
    /// It is in the membership or the cluster file. Any other goes when its link does.
    is_wanted: bool,
}

impl Peer {
    fn new(options: &LinkOptions, id: NodeId) -> Self {
        Self {
            link: options.link(id, None),
            addresses: Vec::new(),
            dialing: None,
            disk: None,
            linked: None,
            is_wanted: false,
        }
    }

    /// Points a link that is down at the address that is to be tried now. Returns whether it is new.
    fn update_address(&mut self, options: &LinkOptions, id: NodeId, now: Instant) -> bool {
        if let Some((_, since)) = &mut self.dialing {
            let is_trial_over = self.addresses.len() > 1 && now - *since >= ADDRESS_TRIAL;
            if self.link.is_up() {
                // A replaced disk that is still running must not keep its successor from being
                // called. It gets its trial, since this node may be the one that is behind.
                if self.disk.is_none() || self.disk == self.linked {
                    *since = now;
                } else if is_trial_over {
                    self.link.hang_up();
                }
                return false;
            }
            if is_trial_over {
                self.addresses.rotate_left(1);
            }
        }
        let address = self.addresses.first();
        let is_new = address != self.dialing.as_ref().map(|(dialled, _)| dialled);
        if is_new {
            self.link = options.link(id, address);
            self.dialing = address.map(|address| (address.clone(), now));
        }
        is_new
    }
}

/// Links that carry messages of type `M`.
pub(crate) struct Links<M> {
    me: NodeId,
    options: LinkOptions,
    peers: BTreeMap<NodeId, Peer>,
    message: PhantomData<M>,
}

impl<M: Wire> Links<M> {
    /// It dials nobody until the first [`Self::set_members`].
    pub fn new(me: NodeId, options: LinkOptions) -> Self {
        Self {
            me,
            options,
            peers: BTreeMap::new(),
            message: PhantomData,
        }
    }

    /// Keeps links to `members` and to the nodes of the cluster file.
    pub fn set_members<'a>(&mut self, members: impl IntoIterator<Item = &'a Member>) {
        for peer in self.peers.values_mut() {
            (peer.addresses, peer.disk, peer.is_wanted) = (Vec::new(), None, false);
        }
        let member = |it: &Member| (it.id, it.address.clone(), Some(Disk(it.disk.to_bytes())));
        let node = |it: &Node| (it.id, Some(it.address.to_string()), None);
        let listed = self.options.nodes.iter().map(node);
        let all = members.into_iter().map(member).chain(listed);
        for (id, address, disk) in all.filter(|&(id, ..)| id != self.me) {
            let new = || Peer::new(&self.options, id);
            let peer = self.peers.entry(id).or_insert_with(new);
            (peer.disk, peer.is_wanted) = (peer.disk.or(disk), true);
            peer.addresses
                .extend(address.filter(|new| self.me < id && !peer.addresses.contains(new)));
        }
    }

    /// From now on, turns away each peer that does not support `level`, and tells it why.
    /// The level only rises, and that of a shard also holds for the recovery links.
    pub fn require_level(&mut self, level: u16) {
        self.options.levels.raise(&self.options.hello, level);
        self.enforce_level();
    }

    fn enforce_level(&mut self) {
        let needed = self.options.levels.needed(&self.options.hello);
        for peer in self.peers.values_mut() {
            peer.link.require_level(needed);
        }
    }

    pub fn attach(&mut self, PeerConnection { id, disk, stream }: PeerConnection) {
        if self.peers.len() >= MOST_PEERS && !self.peers.contains_key(&id) {
            return;
        }
        let new = || Peer::new(&self.options, id);
        let peer = self.peers.entry(id).or_insert_with(new);
        // A replaced disk that is still running must not push its successor out.
        if !peer.link.is_up() || peer.disk.is_none_or(|member| member == disk) {
            peer.link.attach(stream, disk);
        }
    }

    /// Encodes `message` once for all. A link that is down or full drops it.
    pub fn send(&mut self, to: NodeSet, message: &M) {
        self.send_where(|id| to.contains(id), message);
    }

    pub fn broadcast(&mut self, message: &M) {
        self.send_where(|_| true, message);
    }

    fn send_where(&mut self, is_for: impl Fn(NodeId) -> bool, message: &M) {
        let mut frame = None;
        for (&id, Peer { link, .. }) in &mut self.peers {
            if is_for(id) && link.is_up() {
                let frame = frame.get_or_insert_with(|| baton_netio::encode(message));
                _ = link.send(frame.clone());
            }
        }
    }

    /// Adds what has arrived to `events`, up to a fair share from each peer.
    pub fn receive(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
        events: &mut Vec<(NodeId, PeerEvent<M>)>,
    ) -> Backlog {
        // Links may be new, and another thread may have raised the level.
        self.enforce_level();
        let mut backlog = Backlog::Cleared;
        self.peers.retain(|&id, peer| {
            let left = receive(peer, cx, now, |event| events.push((id, event)));
            backlog |= left;
            // Only a link that has reported all may be replaced or dropped.
            if left == Backlog::Cleared {
                // A new link has yet to be polled.
                backlog |= Backlog::remains_if(peer.update_address(&self.options, id, now));
            }
            peer.is_wanted || peer.link.is_up() || left == Backlog::Remains
        });
        backlog
    }

    /// When to [`receive`](Self::receive) even if nothing wakes the task.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        (self.peers.values().filter_map(|it| it.link.deadline(now))).min()
    }

    pub fn are_all_up(&self) -> bool {
        self.peers.values().all(|peer| peer.link.is_up())
    }

    pub fn queued_bytes(&self) -> usize {
        self.peers.values().map(|it| it.link.queued_bytes()).sum()
    }

    pub fn flush(&mut self, cx: &mut Context<'_>) {
        self.peers.values_mut().for_each(|peer| peer.link.flush(cx));
    }
}

fn receive<M: Wire>(
    Peer { link, linked, .. }: &mut Peer,
    cx: &mut Context<'_>,
    now: Instant,
    mut report: impl FnMut(PeerEvent<M>),
) -> Backlog {
    let mut bytes = 0;
    while bytes < PASS_BYTES
        && let Poll::Ready(event) = link.poll_event(cx, now)
    {
        match event {
            LinkEvent::Up(disk) => {
                *linked = Some(disk);
                report(PeerEvent::Up(link.peer_levels().expect("the link is up")));
            }
            LinkEvent::Down => report(PeerEvent::Down),
            LinkEvent::Frame(frame) => {
                bytes += frame.len();
                match baton_netio::decode(&frame) {
                    Ok(message) => report(PeerEvent::Message(message)),
                    Err(error) => {
                        tracing::warn!("dropped a peer's connection: {error}");
                        link.hang_up();
                    }
                }
            }
        }
    }
    Backlog::remains_if(bytes >= PASS_BYTES)
}

//! One connection to each peer. The core's [`Dialer`] says who opens it, and which one stays.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use baton_core::dialing::{Caller, Contact, Dial, Dialer, Review};
use baton_core::protocol::{Disk, Member};
use baton_core::{Moment, NodeSet};
use baton_netio::{Accepted, Credentials, Hello, Levels, Limits, Link, LinkEvent, Stream, Wire};
use baton_tuning::{Node, NodeId};

use super::executor::Backlog;
use super::levels::NodeLevels;
use super::tcp;

/// The largest frame between nodes: a full batch or chunk, and one more entry.
const FRAME_BYTES: usize = 8 << 20;

/// Bytes taken from one peer in one pass.
const PASS_BYTES: usize = 512 << 10;

/// The sockets are asked what they have yet to send at most this often, and only after this much.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(4);
const SAMPLE_BYTES: usize = 16 << 10;

/// Members, former members that still call, and nodes not yet heard of.
const MOST_PEERS: usize = 32;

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
    fn link(&self, to: NodeId, dial: Option<Dial<'_>>) -> Link {
        let limits = Limits {
            frame_bytes: FRAME_BYTES,
            queue_bytes: self.queue_bytes,
        };
        let Some(Dial { address, pause }) = dial else {
            return Link::accepting(limits, Some(self.silence));
        };
        let hello = Hello {
            to: to.get(),
            ..self.hello.clone()
        };
        let (address, credentials) = (address.to_owned(), self.credentials.clone());
        let link = Link::dialing(address, hello, credentials, limits, Some(self.silence));
        link.with_levels(self.levels.own).with_pause(pause)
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
            disk: Disk::from_bytes(accepted.hello.disk.0),
            stream: accepted.stream,
        }
    }
}

pub(crate) enum PeerEvent<M> {
    /// With the levels that the peer said.
    Up(Levels),
    Message(M),
    /// Only part of one has arrived.
    Receiving,
    Down,
}

struct Peer {
    link: Link,
    dialer: Dialer,
    /// The address that `link` dials while it is down.
    dialled: Option<String>,
    /// Who has opened the connection that `link` reports next.
    next_caller: Caller,
    /// It is in the membership or the cluster file. Any other goes when its link does.
    is_wanted: bool,
    /// Whether its connection has been through [`Links::tune_for_relaying`].
    is_tuned: bool,
}

impl Peer {
    fn new(options: &LinkOptions, me: NodeId, id: NodeId) -> Self {
        Self {
            link: options.link(id, None),
            dialer: Dialer::new(me, id, Contact::default()),
            dialled: None,
            next_caller: Caller::Me,
            is_wanted: false,
            is_tuned: false,
        }
    }

    /// Has the link do as the dialer says. A link that is new has yet to be polled.
    fn review(&mut self, options: &LinkOptions, id: NodeId, now: Moment) -> Backlog {
        if self.dialer.review(now) == Review::HangUp {
            self.link.hang_up();
            return Backlog::Remains;
        }
        let dial = self.dialer.dial();
        let address = dial.map(|it| it.address);
        if self.link.is_up() || address == self.dialled.as_deref() {
            return Backlog::Cleared;
        }
        self.link = options.link(id, dial);
        self.dialled = address.map(str::to_owned);
        Backlog::Remains
    }
}

/// Links that carry messages of type `M`.
pub(crate) struct Links<M> {
    me: NodeId,
    options: LinkOptions,
    peers: BTreeMap<NodeId, Peer>,
    /// Where the dialers' clock starts.
    started: Instant,
    /// When [`Self::sample_backlog`] last looked, and what it found.
    sampled: (Instant, NodeSet),
    /// Since then.
    sent_bytes: usize,
    message: PhantomData<M>,
}

impl<M: Wire> Links<M> {
    /// It dials nobody until the first [`Self::set_members`].
    pub fn new(me: NodeId, options: LinkOptions) -> Self {
        Self {
            me,
            options,
            peers: BTreeMap::new(),
            started: Instant::now(),
            sampled: (Instant::now(), NodeSet::default()),
            sent_bytes: 0,
            message: PhantomData,
        }
    }

    /// Keeps links to `members` and to the nodes of the cluster file.
    pub fn set_members<'a>(&mut self, members: impl IntoIterator<Item = &'a Member>) {
        let listed = (self.options.nodes.iter()).map(|it| (it.id, it.address.to_string()));
        let mut contacts = Contact::of_peers(self.me, members, listed);
        for &id in contacts.keys() {
            let new = || Peer::new(&self.options, self.me, id);
            self.peers.entry(id).or_insert_with(new);
        }
        for (id, peer) in &mut self.peers {
            let contact = contacts.remove(id);
            peer.is_wanted = contact.is_some();
            peer.dialer.set_contact(contact.unwrap_or_default());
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
        let new = || Peer::new(&self.options, self.me, id);
        let peer = self.peers.entry(id).or_insert_with(new);
        if peer.dialer.accepts(disk, Moment(self.started.elapsed())) {
            peer.link.attach(stream, baton_netio::Disk(disk.to_bytes()));
            peer.next_caller = Caller::Peer;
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
                self.sent_bytes += frame.len();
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
        let moment = Moment(now - self.started);
        self.peers.retain(|&id, peer| {
            let mut left = receive(peer, cx, now, moment, |event| events.push((id, event)));
            // Only a link that has reported all may be replaced or dropped.
            if left == Backlog::Cleared {
                left = peer.review(&self.options, id, moment);
            }
            backlog |= left;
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

    /// The peers for which the network has yet to take what was flushed, if it is time to look.
    pub fn sample_backlog(&mut self, now: Instant) -> Option<NodeSet> {
        let (at, found) = self.sampled;
        if now - at < SAMPLE_INTERVAL || (self.sent_bytes < SAMPLE_BYTES && found.is_empty()) {
            return None;
        }
        let is_backed_up = |link: &Link| link.socket().is_some_and(tcp::has_unsent);
        let backed_up = self.peers.iter().filter(|(_, it)| is_backed_up(&it.link));
        let found = backed_up
            .map(|(&id, _)| id)
            .take(NodeSet::CAPACITY)
            .collect();
        (self.sampled, self.sent_bytes) = ((now, found), 0);
        Some(found)
    }

    /// Any connection may be the next to carry a link's whole rate.
    pub fn tune_for_relaying(&mut self) {
        for peer in self.peers.values_mut().filter(|it| !it.is_tuned) {
            peer.is_tuned = peer.link.socket().map(tcp::replace_bbr).is_some();
        }
    }

    pub fn flush(&mut self, cx: &mut Context<'_>) {
        self.peers.values_mut().for_each(|peer| peer.link.flush(cx));
    }
}

fn receive<M: Wire>(
    Peer {
        link,
        dialer,
        next_caller,
        is_tuned,
        ..
    }: &mut Peer,
    cx: &mut Context<'_>,
    now: Instant,
    moment: Moment,
    mut report: impl FnMut(PeerEvent<M>),
) -> Backlog {
    let caller = std::mem::replace(next_caller, Caller::Me);
    let (mut bytes, heard) = (0, link.last_heard());
    while bytes < PASS_BYTES
        && let Poll::Ready(event) = link.poll_event(cx, now)
    {
        match event {
            LinkEvent::Up(disk) => {
                *is_tuned = false;
                dialer.on_connected(caller, Disk::from_bytes(disk.0), moment);
                report(PeerEvent::Up(link.peer_levels().expect("the link is up")));
            }
            LinkEvent::Down => {
                dialer.on_disconnected();
                report(PeerEvent::Down);
            }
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
    if bytes == 0 && heard.is_some() && link.last_heard() > heard {
        report(PeerEvent::Receiving);
    }
    Backlog::remains_if(bytes >= PASS_BYTES)
}

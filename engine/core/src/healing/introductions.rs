//! The start of each connection.
//!
//! Each end first says what it remembers of the other. Until a replica has checked that against
//! its log, it neither listens to the peer nor sends it anything else. So a replica that has gone
//! back never misleads a peer that knows better.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use super::lineage::Lineage;
use crate::effects::{Effect, Outbox};
use crate::options::Options;
use crate::protocol::{Introduction, Message};
use crate::types::{Level, Moment, NodeSet, Version};

#[derive(Debug)]
pub(crate) struct Introductions {
    max_level: Level,
    max_version: Version,
    ask_every: Duration,
    connections: BTreeMap<NodeId, Connection>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Connection {
    /// One end knows no introductions.
    FirstLevel,
    /// The peer allows this level, and is asked again then.
    Unchecked(Level, Moment),
    Checked,
}

fn introduce(peer: NodeId, is_asking: bool, version: Version, lineage: &Lineage, out: &mut Outbox) {
    let sighting = lineage.sighting_of(peer);
    let introduction = Introduction {
        sighting,
        is_asking,
        version,
    };
    out.push(Effect::Send(
        NodeSet::of(peer),
        Message::Introduction(introduction.into()),
    ));
}

impl Introductions {
    pub fn new(options: &Options) -> Self {
        Self {
            max_level: options.max_level(),
            max_version: options.max_version(),
            ask_every: options.settings.election.heartbeat,
            connections: BTreeMap::new(),
        }
    }

    /// `peer` allows `max_level`, and the shard has `level`. Returns whether the connection is open at once.
    pub fn on_connect(
        &mut self,
        peer: NodeId,
        max_level: Level,
        level: Level,
        lineage: &Lineage,
        out: &mut Outbox,
    ) -> bool {
        let is_open = max_level.min(self.max_level).max(level) < Level::SECOND;
        if is_open {
            self.connections.insert(peer, Connection::FirstLevel);
            out.unmute(peer);
        } else {
            let due = out.now() + self.ask_every;
            (self.connections).insert(peer, Connection::Unchecked(max_level, due));
            out.mute(peer);
            introduce(peer, false, self.max_version, lineage, out);
        }
        is_open
    }

    pub fn on_disconnect(&mut self, peer: NodeId, out: &mut Outbox) {
        self.connections.remove(&peer);
        out.unmute(peer);
    }

    /// Whether `peer` is connected, and has said what it remembers if it can.
    pub fn is_open(&self, peer: NodeId) -> bool {
        matches!(
            self.connections.get(&peer),
            Some(Connection::FirstLevel | Connection::Checked)
        )
    }

    pub fn admits(&self, from: NodeId, message: &Message) -> bool {
        matches!(message, Message::Introduction(_))
            || !matches!(self.connections.get(&from), Some(Connection::Unchecked(..)))
    }

    pub fn checked(&self) -> impl Iterator<Item = NodeId> {
        let checked = self
            .connections
            .iter()
            .filter(|it| *it.1 == Connection::Checked);
        checked.map(|(&peer, _)| peer)
    }

    /// `introduction` has been checked. If that opens the connection, returns the peer's level.
    pub fn on_introduction(
        &mut self,
        peer: NodeId,
        introduction: Introduction,
        lineage: &Lineage,
        out: &mut Outbox,
    ) -> Option<Level> {
        let before = std::mem::replace(self.connections.get_mut(&peer)?, Connection::Checked);
        if introduction.is_asking || before == Connection::FirstLevel {
            introduce(peer, false, self.max_version, lineage, out);
        }
        out.unmute(peer);
        match before {
            Connection::Unchecked(level, _) => Some(level),
            Connection::FirstLevel => Some(Level::SECOND),
            Connection::Checked => None,
        }
    }

    /// Asks for the introductions that are lost, or that the shard's `level` has made possible.
    pub fn review(&mut self, level: Level, lineage: &Lineage, out: &mut Outbox) {
        for (&peer, connection) in &mut self.connections {
            let allowed = match *connection {
                Connection::FirstLevel if level >= Level::SECOND => level,
                Connection::Unchecked(allowed, due) if out.is_due(due) => allowed,
                _ => continue,
            };
            *connection = Connection::Unchecked(allowed, out.now() + self.ask_every);
            out.wake_at(out.now() + self.ask_every);
            out.mute(peer);
            introduce(peer, true, self.max_version, lineage, out);
        }
    }
}

//! Finding out that the own log has been rolled back, which it cannot show by itself.
//!
//! Each start of a replica has a name, and the log lists the latest with where each ended. Peers
//! durably remember the last start that they have seen, and how far it had got. They say so first
//! on each connection, and the replica listens to nothing else until it has checked that. So a
//! replica that has gone back never helps a peer that knows better to a quorum.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use crate::consensus::Epochs;
use crate::effects::Outbox;
use crate::log::Log;
use crate::options::Options;
use crate::protocol::{Disk, History, Introduction, Message, Nonce, Sighting, Start};
use crate::types::{Level, Moment, NodeSet, Position};

/// A peer that has missed this many starts cannot tell a rollback.
const MOST_STARTS: usize = 32;

#[derive(Debug)]
pub(crate) struct Lineage {
    disk: Disk,
    max_level: Level,
    starts: Vec<(Start, Option<Position>)>,
    /// This process gets its place among the starts once it has a peer to tell.
    nonce: Nonce,
    sightings: BTreeMap<NodeId, Sighting>,
    connections: BTreeMap<NodeId, Connection>,
    /// The most that this process has told each peer.
    told: BTreeMap<NodeId, Position>,
    /// What it last told them all, and when.
    reported: (Position, Moment),
    report_every: Duration,
    /// Counts the starts, of this replica and of others, that it has come to know of.
    starts_known: u64,
    has_news: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Connection {
    /// One end knows no introductions.
    FirstLevel,
    Unchecked,
    /// The peer has yet to hear of this start on it.
    Checked,
    Told,
}

impl Lineage {
    pub fn new(options: &Options, history: History, nonce: Nonce, log: &Log) -> Self {
        let mut starts = history.starts;
        if let Some((_, end)) = starts.last_mut() {
            *end = end.or(log.journal().durable().map(|records| *records.end()));
        }
        Self {
            disk: options.disk,
            max_level: options.max_level(),
            starts,
            nonce,
            sightings: history.sightings.into_iter().collect(),
            connections: BTreeMap::new(),
            told: BTreeMap::new(),
            reported: Default::default(),
            report_every: options.report_every(),
            starts_known: 0,
            has_news: false,
        }
    }

    pub fn starts_known(&self) -> u64 {
        self.starts_known
    }

    /// Whether it knows more than it gave to the last summary.
    pub fn has_news(&self) -> bool {
        self.has_news
    }

    pub fn summarize(&mut self, epochs: &Epochs) -> History {
        let members = epochs.members().all();
        self.sightings.retain(|&node, _| members.contains(node));
        self.has_news = false;
        History {
            starts: self.starts.clone(),
            sightings: self.sightings.iter().map(|(&id, &it)| (id, it)).collect(),
        }
    }

    pub fn on_connect(
        &mut self,
        peer: NodeId,
        max_level: Level,
        epochs: &Epochs,
        out: &mut Outbox,
    ) {
        let own = self.max_level.max(epochs.configuration().level);
        if max_level.min(own) < Level::SECOND {
            self.connections.insert(peer, Connection::FirstLevel);
        } else {
            self.connections.insert(peer, Connection::Unchecked);
            self.introduce(peer, false, out);
        }
    }

    pub fn on_disconnect(&mut self, peer: NodeId) {
        self.connections.remove(&peer);
    }

    fn introduce(&self, peer: NodeId, is_asking: bool, out: &mut Outbox) {
        let sighting = self.sightings.get(&peer).copied();
        let introduction = Introduction {
            sighting,
            is_asking,
        };
        out.send_to(peer, Message::Introduction(introduction.into()));
    }

    /// Whether `peer` is connected, and has said what it remembers if it can.
    pub fn has_checked(&self, peer: NodeId) -> bool {
        (self.connections.get(&peer)).is_some_and(|&it| it != Connection::Unchecked)
    }

    /// Whether to act on `message`. One that comes again and again shows that an introduction is lost.
    pub fn admits(&self, from: NodeId, message: &Message, out: &mut Outbox) -> bool {
        if self.connections.get(&from) != Some(&Connection::Unchecked) {
            return true;
        }
        if let Message::Heartbeat(_)
        | Message::IdleHeartbeat(_)
        | Message::AskAdmission(_)
        | Message::Barrier(_)
        | Message::Behind = message
        {
            self.introduce(from, true, out);
        }
        matches!(message, Message::Introduction(_))
    }

    /// Returns what `peer` remembers, if this log lacks it.
    pub fn on_introduction(
        &mut self,
        peer: NodeId,
        introduction: Introduction,
        epochs: &Epochs,
        out: &mut Outbox,
    ) -> Option<Sighting> {
        if introduction.is_asking {
            self.introduce(peer, false, out);
        }
        if let Some(connection @ Connection::Unchecked) = self.connections.get_mut(&peer) {
            *connection = Connection::Checked;
        }
        // An admission has made up for whatever was lost before it.
        let since = epochs.admission().map(|it| it.epoch).unwrap_or_default();
        let is_relevant = |it: &Sighting| it.disk == self.disk && it.epoch >= since;
        (introduction.sighting).filter(|it| is_relevant(it) && !self.includes(peer, it))
    }

    fn includes(&self, peer: NodeId, sighting: &Sighting) -> bool {
        let end = match self.starts.iter().find(|it| it.0 == sighting.start) {
            Some((_, Some(end))) => Some(end),
            // A process that was resumed from an image may have written as much again since.
            Some((_, None)) => self.told.get(&peer),
            None => {
                let is_full = self.starts.len() == MOST_STARTS;
                return is_full && sighting.start.number < self.starts[0].0.number;
            }
        };
        end.is_some_and(|&end| sighting.reached <= end)
    }

    /// `peer` has checked its log against what this node remembered, so this follows from that.
    pub fn on_reached(&mut self, peer: NodeId, new: Sighting, epochs: &Epochs) {
        let order = |it: &Sighting| (it.epoch, it.start.number, it.reached);
        let old = self.sightings.get(&peer);
        let is_member = (epochs.configuration().member(peer)).is_some_and(|it| it.disk == new.disk);
        if is_member && old.map(order) < Some(order(&new)) {
            self.starts_known += u64::from(old.is_none_or(|old| old.start != new.start));
            self.sightings.insert(peer, new);
            self.has_news = true;
        }
    }

    fn current(&self) -> Option<Start> {
        let (start, end) = self.starts.last()?;
        end.is_none().then_some(*start)
    }

    /// Lists this start, if a peer waits to hear of it.
    pub fn begin(&mut self) {
        let is_awaited = || {
            self.connections
                .values()
                .any(|&it| it == Connection::Checked)
        };
        if self.current().is_none() && is_awaited() {
            let number = self.starts.last().map_or(0, |(last, _)| last.number + 1);
            let nonce = self.nonce;
            self.starts.push((Start { number, nonce }, None));
            (self.starts).drain(..self.starts.len().saturating_sub(MOST_STARTS));
            self.starts_known += 1;
        }
    }

    /// Tells the peers how far the log has got. A summary with this start must have been appended.
    pub fn report(&mut self, epochs: &Epochs, log: &mut Log, out: &mut Outbox) {
        let Some(start) = self.current() else { return };
        let (reached, (last, at)) = (log.journal().reached(), self.reported);
        let is_due = reached > last && out.is_due(at + self.report_every);
        if is_due {
            self.reported = (reached, out.now());
        }
        let sighting = Sighting {
            disk: self.disk,
            epoch: epochs.members().epoch,
            start,
            reached,
        };
        for (&peer, connection) in &mut self.connections {
            if *connection == Connection::Checked || (*connection == Connection::Told && is_due) {
                *connection = Connection::Told;
                self.told.insert(peer, reached);
                let message = Message::Reached(sighting.into());
                (log.journal_mut()).send_when_durable(NodeSet::of(peer), message);
            }
        }
    }
}

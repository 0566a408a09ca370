//! Finding out that the own log has been rolled back, which it cannot show by itself.
//!
//! Each start of a replica has a name, and the log lists the latest with where each ended. Peers
//! durably remember the last start that they have seen, and how far it had got. The replica checks
//! that at the start of each connection.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use baton_tuning::NodeId;

use crate::consensus::Epochs;
use crate::effects::Outbox;
use crate::log::Log;
use crate::options::Options;
use crate::protocol::{Disk, History, Message, Nonce, Sighting, Start};
use crate::types::{Moment, NodeSet, Position};

/// A peer that has missed this many starts cannot tell a rollback.
const MOST_STARTS: usize = 32;

/// More than a process tells on a dead connection before it gives that up.
const MOST_TOLD: usize = 64;

#[derive(Debug)]
pub(crate) struct Lineage {
    disk: Disk,
    starts: Vec<(Start, Option<Position>)>,
    /// This process gets its place among the starts once it has a peer to tell.
    nonce: Nonce,
    sightings: BTreeMap<NodeId, Sighting>,
    /// A peer has yet to hear of this start on its connection.
    is_awaited: bool,
    /// The latest that this process has told of itself, rising.
    told: VecDeque<Sighting>,
    /// What it last told them all, and when.
    reported: (Position, Moment),
    report_every: Duration,
    /// Counts the starts, of this replica and of others, that it has come to know of.
    starts_known: u64,
    has_news: bool,
}

impl Lineage {
    pub fn new(options: &Options, history: History, nonce: Nonce, log: &Log) -> Self {
        let mut starts = history.starts;
        if let Some((_, end)) = starts.last_mut() {
            *end = end.or(log.journal().durable().map(|records| *records.end()));
        }
        Self {
            disk: options.disk,
            starts,
            nonce,
            sightings: history.sightings.into_iter().collect(),
            is_awaited: false,
            told: VecDeque::new(),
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

    pub fn sighting_of(&self, peer: NodeId) -> Option<Sighting> {
        self.sightings.get(&peer).copied()
    }

    /// Whether this log lacks something that `sighting` shows it to have had.
    pub fn lacks(&self, sighting: &Sighting, epochs: &Epochs) -> bool {
        // An admission has made up for whatever was lost before it.
        let since = epochs.admission().map(|it| it.epoch).unwrap_or_default();
        sighting.disk == self.disk && sighting.epoch >= since && !self.includes(sighting)
    }

    fn includes(&self, sighting: &Sighting) -> bool {
        match self.starts.iter().find(|it| it.0 == sighting.start) {
            Some(&(_, Some(end))) => sighting.reached <= end,
            Some((_, None)) => {
                let is_old =
                    self.told.len() == MOST_TOLD && sighting.at_nanos <= self.told[0].at_nanos;
                is_old || self.told.contains(sighting)
            }
            None => {
                self.starts.len() == MOST_STARTS && sighting.start.number < self.starts[0].0.number
            }
        }
    }

    pub fn on_checked(&mut self) {
        self.is_awaited = true;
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
        if self.current().is_none() && self.is_awaited {
            let number = self.starts.last().map_or(0, |(last, _)| last.number + 1);
            let nonce = self.nonce;
            self.starts.push((Start { number, nonce }, None));
            (self.starts).drain(..self.starts.len().saturating_sub(MOST_STARTS));
            self.starts_known += 1;
        }
    }

    /// Tells the `checked` peers how far the log has got. A summary with this start must have been appended.
    pub fn report(
        &mut self,
        checked: impl Iterator<Item = NodeId>,
        epochs: &Epochs,
        log: &mut Log,
        out: &mut Outbox,
    ) {
        let (reached, (last, at)) = (log.journal().reached(), self.reported);
        let is_due = reached > last && out.is_due(at + self.report_every);
        let Some(start) = self.current().filter(|_| is_due || self.is_awaited) else {
            return;
        };
        let sighting = Sighting {
            disk: self.disk,
            epoch: epochs.members().epoch,
            start,
            reached,
            at_nanos: out.now().0.as_nanos() as u64,
        };
        self.told.push_back(sighting);
        (self.told).drain(..self.told.len().saturating_sub(MOST_TOLD));
        self.reported = (reached, out.now());
        self.is_awaited = false;
        for peer in checked {
            let message = Message::Reached(sighting.into());
            (log.journal_mut()).send_when_durable(NodeSet::of(peer), message);
        }
    }
}

//! The peers' election timeouts. They should equal this node's, but differ while the setting is
//! being changed, and a peer with a short one would suspect this node between two heartbeats.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use crate::effects::{Notice, Outbox};
use crate::options::Options;
use crate::protocol::Message;
use crate::types::{Level, NodeSet};

/// The shortest that the settings allow.
const LEAST_HEARTBEAT: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(crate) struct Timeouts {
    own: baton_tuning::Election,
    /// What each peer said last. Only those that differ.
    unequal: BTreeMap<NodeId, Duration>,
    /// The shards share the setting, so only the first speaks of it.
    is_reporting: bool,
}

impl Timeouts {
    pub fn new(options: &Options) -> Self {
        Self {
            own: options.settings.election.clone(),
            unequal: BTreeMap::new(),
            is_reporting: options.shard.get() == 0,
        }
    }

    /// The usual time between heartbeats: the setting, or less if a peer that is `heard` needs that.
    pub fn heartbeat(&self, heard: NodeSet) -> Duration {
        let unequal = self.unequal.iter().filter(|it| heard.contains(*it.0));
        let needed = unequal.map(|(_, &timeout)| (timeout / 4).max(LEAST_HEARTBEAT));
        needed.fold(self.own.heartbeat, Duration::min)
    }

    pub fn on_connect(&mut self, peer: NodeId, max_level: Level, out: &mut Outbox) {
        if max_level >= Level::SECOND {
            out.send_to(
                peer,
                Message::Timeout {
                    micros: self.micros(),
                },
            );
        } else {
            self.unequal.remove(&peer);
        }
    }

    pub fn on_timeout(&mut self, peer: NodeId, micros: u32, out: &mut Outbox) {
        let (own, theirs) = (self.own.timeout, Duration::from_micros(micros.into()));
        if micros == self.micros() {
            self.unequal.remove(&peer);
        } else if self.unequal.insert(peer, theirs) != Some(theirs) && self.is_reporting {
            out.notice(Notice::UnequalTimeouts { peer, own, theirs });
        }
    }

    /// The longest timeout, an hour, fits.
    fn micros(&self) -> u32 {
        u32::try_from(self.own.timeout.as_micros()).unwrap_or(u32::MAX)
    }
}

//! What lets a shard with nothing to do cost next to nothing.
//!
//! A replica that is idle says so in its heartbeats, and from then on is patient with its peers.
//! One whose peers are all idle too sends heartbeats rarely. Work ends that at once: the replica
//! sends a plain heartbeat, which its peers answer at the full rate, and the usual timeout starts.
//!
//! A node that fails is still noticed within the timeout. One replica on each thread is never
//! idle, and the others are told when it [suspects](crate::Input::Suspected) a peer.

use std::time::Duration;

use baton_tuning::NodeId;

use crate::effects::Outbox;
use crate::options::{IDLE_INTERVAL, Options};
use crate::protocol::{Heartbeat, Message};
use crate::types::{Moment, NodeSet, Timestamp};

#[derive(Debug)]
pub(crate) struct Idleness {
    /// How long it takes to become idle, if it may. By then the election's other timers have run out.
    delay: Option<Duration>,
    last_work: Moment,
    /// What its heartbeat would have said at the last review, but for the time.
    last_news: Option<Heartbeat>,
    is_idle: bool,
    /// The members whose last heartbeat said so.
    idle_peers: NodeSet,
}

impl Idleness {
    pub fn new(options: &Options, now: Moment) -> Self {
        Self {
            delay: options
                .may_idle
                .then(|| 5 * options.settings.election.timeout),
            last_work: now,
            last_news: None,
            is_idle: false,
            idle_peers: NodeSet::default(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.is_idle
    }

    /// How much longer than the timeout a peer may now be silent.
    pub fn patience(&self) -> Duration {
        IDLE_INTERVAL * u32::from(self.is_idle)
    }

    pub fn on_work(&mut self, now: Moment) {
        (self.last_work, self.is_idle) = (now, false);
    }

    /// Takes note of any message, and returns it with a heartbeat of either kind as a plain one.
    pub fn on_message(
        &mut self,
        from: NodeId,
        message: Message,
        members: NodeSet,
        now: Moment,
    ) -> Message {
        match message {
            Message::IdleHeartbeat(heartbeat) => {
                let is_idle = |&node: &NodeId| node == from || self.idle_peers.contains(node);
                self.idle_peers = members.iter().filter(is_idle).collect();
                return Message::Heartbeat(heartbeat);
            }
            // A peer that has never been idle says nothing new. One that stops being so has work,
            // and may need this node to notice a silent coordinator as soon as it does itself.
            Message::Heartbeat(_) if !self.idle_peers.contains(from) => {}
            Message::Echo(_) => {}
            Message::Heartbeat(_) => {
                self.idle_peers = self.idle_peers.without(NodeSet::of(from));
                self.on_work(now);
            }
            _ => self.on_work(now),
        }
        message
    }

    /// A replica is idle once it `may_be`, and has had neither work nor news for a while.
    pub fn review(&mut self, heartbeat: Heartbeat, may_be: bool, out: &mut Outbox) {
        let news = Some(Heartbeat {
            wall_clock: Timestamp::default(),
            ..heartbeat
        });
        if std::mem::replace(&mut self.last_news, news) != news || !may_be {
            self.on_work(out.now());
        }
        self.is_idle = self
            .delay
            .is_some_and(|delay| out.is_due(self.last_work + delay));
    }

    /// The time between heartbeats, while these peers are `heard`.
    pub fn heartbeat_interval(&self, usual: Duration, heard: NodeSet) -> Duration {
        let are_all_idle = self.is_idle && heard.without(self.idle_peers).is_empty();
        usual.max(IDLE_INTERVAL * u32::from(are_all_idle))
    }
}

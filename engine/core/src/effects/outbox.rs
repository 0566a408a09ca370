//! Effects as data, and where the parts of a replica put them.

use std::collections::VecDeque;
use std::time::Duration;

use baton_tuning::NodeId;

use super::{job::Job, notice::Notice};
use crate::apply::{Fault, MachineFailure, Task};
use crate::protocol::{ClientId, Configuration, Message, Record, Response, StopReason};
use crate::types::{Batch, Moment, NodeSet, Now, Position, Slot, Timestamp};

/// Something for the host to do. It does them in order, and decides nothing.
#[derive(Debug)]
pub enum Effect {
    /// Add this to the write-ahead log, and say when it is durable.
    Append(Record),
    /// The records before this one are no longer needed.
    Release(Position),
    /// Keep later records apart from those so far, so that all of those can be released.
    StartSegment,
    /// Send this to peers. It may be lost, repeated or overtaken.
    Send(NodeSet, Message),
    /// Send this to a client, if it is still there: in order, or else close the connection.
    Respond(ClientId, Response),
    /// Hand this to the recovery core. Jobs must arrive, in order.
    Submit(Job),
    /// Give this to the runner that the host has taken, and pass its report on. Both keep their order.
    Run(Task),
    /// The state machine has failed. The replica goes on voting.
    Failed(MachineFailure),
    /// A query has failed, and with it only that read.
    QueryFailed(Fault),
    /// Keep connections to these members, and turn away peers that do not support this level.
    Reconfigure(Configuration),
    /// Tell the thread's other replicas, which may be idle, that this peer has fallen silent.
    Suspect(NodeId),
    Notice(Notice),
    /// For whoever measures or checks.
    Applied(Slot, Batch),
    /// The replica has stopped, and ignores all further input.
    Stop(StopReason),
}

/// The time of the input being handled, and all that comes of it.
#[derive(Debug)]
pub(crate) struct Outbox {
    me: NodeId,
    now: Now,
    effects: Vec<Effect>,
    /// Messages to this node, which wait until their sender has finished.
    own: VecDeque<Message>,
    /// The peers that are sent nothing.
    muted: Vec<NodeId>,
    deadline: Moment,
}

impl Outbox {
    pub fn new(me: NodeId, now: Now) -> Self {
        Self {
            me,
            now,
            effects: Vec::new(),
            own: VecDeque::new(),
            muted: Vec::new(),
            deadline: now.moment,
        }
    }

    pub fn me(&self) -> NodeId {
        self.me
    }

    pub fn now(&self) -> Moment {
        self.now.moment
    }

    pub fn wall_clock(&self) -> Timestamp {
        self.now.wall_clock
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
    }

    pub fn push(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    /// Drops all messages to `peer` from now on.
    pub fn mute(&mut self, peer: NodeId) {
        self.unmute(peer);
        self.muted.push(peer);
    }

    pub fn unmute(&mut self, peer: NodeId) {
        self.muted.retain(|&it| it != peer);
    }

    pub fn send(&mut self, to: NodeSet, message: Message) {
        let is_sent = |node: &NodeId| *node != self.me && !self.muted.contains(node);
        let peers: NodeSet = to.iter().filter(is_sent).collect();
        if peers.is_empty() {
            return self.own.extend(to.contains(self.me).then_some(message));
        }
        self.own
            .extend(to.contains(self.me).then(|| message.clone()));
        self.push(Effect::Send(peers, message));
    }

    pub fn send_to(&mut self, node: NodeId, message: Message) {
        self.send(NodeSet::of(node), message);
    }

    pub fn respond(&mut self, client: ClientId, response: Response) {
        self.push(Effect::Respond(client, response));
    }

    pub fn submit(&mut self, job: Job) {
        self.push(Effect::Submit(job));
    }

    pub fn notice(&mut self, notice: Notice) {
        self.push(Effect::Notice(notice));
    }

    pub fn pop_own(&mut self) -> Option<Message> {
        self.own.pop_front()
    }

    pub fn move_into(&mut self, effects: &mut Vec<Effect>) {
        effects.append(&mut self.effects);
    }

    /// Whether `moment` has come. If not, the replica will be woken then: each turn looks at
    /// every running timer through this, so no list of timers can miss one.
    pub fn is_due(&mut self, moment: Moment) -> bool {
        if moment > self.now() {
            self.wake_at(moment);
        }
        moment <= self.now()
    }

    pub fn wake_at(&mut self, moment: Moment) {
        self.deadline = self.deadline.min(moment);
    }

    /// Work is left, for as soon as the host has seen to its sockets.
    pub fn wake_now(&mut self) {
        self.wake_at(self.now());
    }

    pub fn deadline(&self) -> Moment {
        self.deadline
    }

    pub fn clear_deadline(&mut self) {
        self.deadline = Moment(Duration::MAX);
    }
}

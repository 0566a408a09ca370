//! What goes into a replica.

use std::time::Duration;

use baton_tuning::NodeId;

use crate::apply::Done;
use crate::effects::Report;
use crate::protocol::{Access, ClientId, Message, Request};
use crate::types::{Level, NodeSet, Position};

/// After any number of events, and no later than the replica's next deadline, the host takes a
/// turn: [`Dispatch`](Self::Dispatch), then [`Apply`](Self::Apply) while it may, then
/// [`Serve`](Self::Serve).
#[derive(Debug)]
pub enum Input {
    /// A connection has opened, to a peer that allows this level. What was sent before may be lost.
    Connected(NodeId, Level),
    Message(NodeId, Message),
    /// Part of a message has arrived.
    Receiving(NodeId),
    Disconnected(NodeId),
    /// Another replica of the thread has had [`Effect::Suspect`](crate::Effect::Suspect).
    Suspected(NodeId),
    /// The peers for which the network has yet to take all that was sent in earlier turns. The
    /// host says so every few milliseconds while there is much to send.
    BackedUp(NodeSet),

    ClientConnected(ClientId, Access),
    Request(ClientId, Request),
    /// So much waits to go to the client that its reads should wait.
    Congested(ClientId),
    Relieved(ClientId),
    ClientGone(ClientId),

    /// The oldest record that was not durable now is, at this position.
    Durable(Position),
    Report(Report),
    /// From the runner that the host has taken.
    Done(Done),

    /// Start a round, whatever the detector thinks. That is always safe.
    Stand,
    /// Start handing over, before a shutdown.
    Leave,
    /// The log is about to be closed, and no turn follows.
    Close,
    /// The CPU time that the host has gone without looking at its sockets, for the status.
    TurnTook(Duration),

    /// Act on the events so far, as far as other nodes and the disk are
    /// concerned. It is quick, and the host should start its I/O right after.
    Dispatch,
    /// Hand the next slot to the state machine.
    Apply,
    /// Answer reads, see to recovery and snapshots, and set the next deadline.
    Serve,
}

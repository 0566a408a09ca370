//! The replica's whole view of the world.

use std::time::Duration;

use baton_wal::Position;

use super::{Job, Message, Notice, Record};
use crate::paxos::{Batch, Moment, NodeSet};
use crate::protocol::{Configuration, Response};
use crate::{Slot, Timestamp};

/// A connection of a client or an administrator. None is ever used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub u64);

/// What a connection may ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Client,
    Admin,
}

/// Clocks, disk and network. No method waits, and none decides anything.
pub trait Host {
    fn now(&self) -> Moment;

    /// How long ago [`now`](Self::now) was, which stands still during a turn.
    fn time_in_turn(&mut self) -> Duration;

    /// This node's own wall clock, which may be wrong and may jump.
    fn wall_clock(&self) -> Timestamp;

    /// Adds to the write-ahead log. Records become durable in order, and the
    /// host says so through [`Replica::on_durable`](super::Replica::on_durable).
    fn append(&mut self, record: &Record) -> Position;

    /// The records before this one are no longer needed.
    fn release(&mut self, before: Position);

    /// Sends to peers. It may be lost, repeated or overtaken.
    fn send(&mut self, to: NodeSet, message: &Message);

    /// These are the nodes to keep connections to. Others may still call.
    fn regroup(&mut self, lineup: &Configuration);

    /// Sends to a client: in order, or else the connection closes.
    fn respond(&mut self, client: ClientId, response: Response);

    /// Whether so much is waiting to go to `client` that its reads should wait.
    fn is_congested(&self, client: ClientId) -> bool;

    /// Hands work to the [`Transfers`](super::Transfers). Jobs arrive, in order.
    fn submit(&mut self, job: Job);

    fn notice(&mut self, notice: Notice);

    /// Shows each slot as it is applied, to whoever measures or checks.
    fn witness(&mut self, slot: Slot, batch: &Batch);
}

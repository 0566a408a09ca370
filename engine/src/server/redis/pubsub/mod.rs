//! Who subscribes to what on this node, and what each is sent.
//!
//! A message is an event of a shard's change stream. While the node has subscribers, a
//! [`Feed`](super::feed::Feed) follows each shard's stream, and mails its events to every thread.
//! There a [`Distributor`] finds their subscribers in the thread's [`Directory`].

mod directory;
mod distributor;
mod pending;
mod subscriptions;

pub(super) use self::directory::{Directory, Kind, Name, SharedDirectory};
pub(super) use self::distributor::{Distributor, Stretch};
pub(super) use self::pending::{Pending, WaitingBytes};
pub(super) use self::subscriptions::{Subscriptions, check_name};

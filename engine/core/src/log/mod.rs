//! What a node holds of the slots.
//!
//! An acceptor votes on any slot, whatever gaps it has below. So the values held, which of them
//! are only votes, which are in memory, and how far they have been applied are all kept apart.

mod cache;
mod cursor;
mod forgotten;
mod index;
mod journal;
mod slots;
mod votes;

pub(crate) use forgotten::Forgotten;
pub(crate) use journal::RecordId;
pub(crate) use slots::{Log, Pressure};

//! Typed state machines on real nodes, through the public interface alone.

mod bed;
mod clients;
mod disk;
mod failures;
mod identity;
mod ledger;
mod roles;
mod stream;
#[cfg(feature = "server")]
mod tools;

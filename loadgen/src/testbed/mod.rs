//! A cluster of real processes on this machine, and the faults that can be done to it.
//!
//! Dropping a [`Testbed`] kills its nodes and removes its directory, so an error, a panic and
//! Ctrl-C (see [`interrupt`](crate::interrupt)) all clean up. Any number can run side by side.

mod bridge;
mod builder;
mod cluster;
mod link;
mod namespace;
mod process;
mod scratch;
mod sys;

pub use bridge::{Bridge, Traffic};
pub use builder::{Network, TestbedBuilder};
pub use cluster::{Life, PATIENCE, Testbed};
pub use link::LinkRate;
pub use namespace::Entered;
pub use process::{Process, Usage};
pub use scratch::scratch_dir;

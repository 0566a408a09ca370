//! Load, faults and history checking for Baton.
//!
//! [`application`] lets a program load and check a cluster with commands of its own.

// The rest is the inside of the `baton-loadgen` program, and no stable interface. Its commands are
// built from three parts: a `testbed` runs a cluster and injects faults, a `load` drives it, and
// `measure` keeps what the clients saw.

pub mod application;
mod arguments;
#[doc(hidden)]
pub mod audit;
#[doc(hidden)]
pub mod cli;
mod compare;
mod demo;
mod disk;
mod experiment;
#[doc(hidden)]
pub mod interrupt;
#[doc(hidden)]
pub mod load;
#[doc(hidden)]
pub mod measure;
mod recorder;
mod report;
mod run;
#[doc(hidden)]
pub mod terminal;
#[doc(hidden)]
pub mod testbed;
#[doc(hidden)]
pub mod verify;

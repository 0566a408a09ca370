//! Load, faults and history checking for Baton.
//!
//! This is the inside of the `baton-loadgen` program, and no stable interface. Its commands are
//! built from three parts: a [`testbed`] runs a cluster and injects faults, a [`load`] drives it,
//! and [`measure`] keeps what the clients saw.

#![doc(hidden)]

mod arguments;
pub mod audit;
pub mod cli;
mod compare;
mod demo;
mod disk;
mod experiment;
pub mod interrupt;
pub mod load;
pub mod measure;
mod recorder;
mod report;
mod run;
pub mod terminal;
pub mod testbed;
pub mod verify;

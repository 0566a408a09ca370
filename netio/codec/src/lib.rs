//! Checksummed frames of rkyv messages, without I/O. [`encode`] and [`decode`] turn any [`Wire`]
//! type into a [`Frame`] and back, for the network and for the disk alike.

#![forbid(unsafe_code)]

mod blob;
mod frame;
mod wire;

pub use blob::Blob;
pub use frame::{Damaged, Frame};
pub use wire::{Undecodable, Wire, decode, encode};

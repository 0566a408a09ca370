//! State machines with types, a name, a version, events and perhaps a disk.

mod adapter;
mod codec;
#[doc(hidden)]
pub mod envelope;
mod machine;
mod nesting;

pub(super) use adapter::Typed;
pub use codec::{Codec, CodecError, Raw, Rkyv, Scratch, Serde};
pub use machine::{Cx, Frozen, Machine, MachineError, Schema, View};

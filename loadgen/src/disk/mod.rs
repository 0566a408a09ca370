//! Faults in the files of a testbed's nodes: damage, and copies that are put back.
//!
//! The files are read as `docs/contributing/formats.md` describes them, and not by the engine's
//! code, which is what the faults are to test.

mod copy;
mod damage;
mod harm;
mod layout;

pub(crate) use copy::{DiskCopy, TIME_TO_REMEMBER};
pub(crate) use damage::{Damage, Target};
pub(crate) use harm::Harm;
pub(crate) use layout::ShardDir;

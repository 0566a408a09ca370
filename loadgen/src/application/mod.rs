//! Load and a linearizability check, with an application's own commands.
//!
//! Both take two functions, which make a command and a query of a [`Draw`]. A [`Generator`] sends
//! them as `baton-loadgen run` does. A [`Check`] sends them from several clients at once, and
//! compares what those saw with a [`Model`]. For a state machine on bytes, the schema is [`Bytes`].

mod check;
mod error;
mod generator;
mod model;
mod recording;
mod wire;

pub use crate::run::Report;
pub use check::{Check, Summary};
pub use error::{Error, ErrorKind};
pub use generator::Generator;
pub use model::Model;
pub use recording::Recording;
pub use wire::Bytes;

/// What to make one operation of.
#[derive(Clone, Copy, Debug)]
pub struct Draw<'a> {
    index: u64,
    key: &'a str,
    value: &'a [u8],
}

impl<'a> Draw<'a> {
    /// It differs for each operation of a run.
    pub fn index(&self) -> u64 {
        self.index
    }

    /// What the operation is about. It goes to this key's shard.
    pub fn key(&self) -> &'a str {
        self.key
    }

    /// Random bytes: as many as `--value-size` says in a load, and 8 in a check.
    pub fn value(&self) -> &'a [u8] {
        self.value
    }

    /// A number that is spread evenly below `count`, to choose among that many kinds of operation.
    /// It is the same at each call, and 0 if `count` is.
    pub fn choice(&self, count: u32) -> u32 {
        fastrand::Rng::with_seed(self.index).u32(..count.max(1))
    }
}

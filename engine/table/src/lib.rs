//! Baton's bundled state machine: a table of byte keys and values.
//!
//! A client encodes a [`Command`] or a [`Query`], and decodes the [`Reply`].

#[doc(hidden)]
mod codec;
mod command;
mod encoding;
mod error;
mod glob;
#[doc(hidden)]
mod op;
mod read;
mod reply;
#[doc(hidden)]
mod series;
mod store;
#[cfg(test)]
mod tests;
mod write;

use std::cell::{RefCell, RefMut};
use std::io::{self, Read};

use baton_core::{Context, Level, StateMachine, Tidying, Timestamp, Usage};

pub use command::{Command, Query};
pub use error::{MAX_KEY_BYTES, MAX_VALUE_BYTES, TableError};
pub use reply::{InvalidReply, Reply};
use series::{CommandRunner, QueryRunner};
use store::Store;
use store::pipeline::Pipeline;
pub use store::snapshot::TableSnapshot;

/// What only Baton's Redis front end needs. It may change in any release.
#[doc(hidden)]
pub mod redis {
    pub use crate::codec::{List, ListBuf, parse_integer};
    pub use crate::error::MAX_ANSWER_BYTES;
    pub use crate::glob::matches as glob_matches;
    pub use crate::op::{ExpireIf, Expiry, Op, SetIf, When};
    pub use crate::reply::Answer;
    pub use crate::series::{Progress, Series};
}

/// One shard's keys, values and deadlines.
///
/// Growing, freezing, expiring and flushing all go in small steps, so the
/// table's size does not hold up its shard. Dropping it does take time in
/// proportion to its size.
#[derive(Default)]
pub struct Table {
    /// In a cell, because reads too must first place the sets that wait.
    pipeline: RefCell<Pipeline>,
}

impl Table {
    fn store(&self) -> RefMut<'_, Store> {
        RefMut::map(self.pipeline.borrow_mut(), Pipeline::store)
    }
}

impl StateMachine for Table {
    type Snapshot = TableSnapshot;

    const IS_BATON_TABLE: bool = true;

    #[inline]
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        let mut runner = CommandRunner {
            pipeline: self.pipeline.get_mut(),
            now: context.time(),
            quota: context.quota(),
        };
        series::run(&mut runner, command, reply);
    }

    fn query(&self, context: &Context, query: &[u8], reply: &mut Vec<u8>) {
        let (store, now) = (&*self.store(), context.time());
        series::run(&mut QueryRunner { store, now }, query, reply);
    }

    fn snapshot(&self) -> TableSnapshot {
        self.store().freeze()
    }

    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        let pipeline = RefCell::new(Pipeline::new(Store::restore(input)?));
        Ok(Self { pipeline })
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        self.store().next_deadline()
    }

    fn advance(&mut self, context: &Context) {
        self.store().advance(context.time());
    }

    fn tidy(&mut self) -> Tidying {
        self.store().tidy()
    }

    fn usage(&self) -> Usage {
        self.store().usage()
    }

    fn substitute_reply(level: Level, reply: &[u8]) -> Option<&'static [u8]> {
        reply::for_first_release(reply).filter(|_| level == Level::FIRST)
    }
}

//! The bundled state machine: a table of byte keys and values.
//!
//! A client encodes a [`Command`] or a [`Query`], and decodes the [`Reply`].
//! Here the table is called directly, as a replica calls it:
//!
//! ```
//! use baton_engine::table::{Command, Query, Reply, Table};
//! use baton_engine::{Context, Slot, StateMachine, Timestamp};
//!
//! let mut table = Table::default();
//! let context = Context::new(Slot::new(0), Timestamp::from_millis(0));
//! let mut reply = Vec::new();
//!
//! table.apply(&context, &Command::Add { key: b"visits", amount: 3 }.to_vec(), &mut reply);
//! assert_eq!(Reply::decode(&reply)?, Reply::Integer(3));
//!
//! reply.clear();
//! table.query(&context, &Query::Get { key: b"visits" }.to_vec(), &mut reply);
//! assert_eq!(Reply::decode(&reply)?, Reply::Value(Some(b"3")));
//! # Ok::<(), baton_engine::table::InvalidReply>(())
//! ```

mod codec;
mod command;
mod encoding;
mod glob;
mod op;
mod read;
mod reply;
mod series;
mod store;
#[cfg(test)]
mod tests;
mod write;

use std::cell::{RefCell, RefMut};
use std::io::{self, Read};

pub(crate) use codec::{List, ListBuf, parse_integer};
pub use command::{Command, Query};
pub(crate) use glob::matches as glob_matches;
pub(crate) use op::{ExpireIf, Expiry, Op, SetIf, When};
pub(crate) use reply::Answer;
pub use reply::{InvalidReply, Reply, TableError};
use series::{Applier, Viewer};
pub(crate) use series::{Progress, Series};
pub use store::TableSnapshot;
use store::{Pipeline, Store};

use crate::{Context, StateMachine, Tidying, Timestamp};

/// The longest key.
pub const MAX_KEY_BYTES: usize = 64 << 10;

/// The longest value.
pub const MAX_VALUE_BYTES: usize = 1 << 20;

/// The longest pattern of a scan. Matching takes up to its length times the key's.
const MAX_PATTERN_BYTES: usize = 1 << 10;

/// The most that the values in one answer may come to.
pub(crate) const MAX_ANSWER_BYTES: usize = crate::MAX_REPLY_BYTES / 2;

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

    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        let (pipeline, now) = (self.pipeline.get_mut(), context.time());
        series::run(&mut Applier { pipeline, now }, command, reply);
    }

    fn query(&self, context: &Context, query: &[u8], reply: &mut Vec<u8>) {
        let (store, now) = (&*self.store(), context.time());
        series::run(&mut Viewer { store, now }, query, reply);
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
}

//! Baton's bundled state machine: a table of byte keys and values.
//!
//! A client encodes a [`Command`] or a [`Query`], and decodes the [`Reply`].

mod atomic;
#[doc(hidden)]
mod codec;
mod command;
mod encoding;
mod error;
mod glob;
#[doc(hidden)]
mod op;
mod read;
#[doc(hidden)]
pub mod redis;
mod reply;
#[doc(hidden)]
#[cfg(feature = "scripts")]
mod script;
#[doc(hidden)]
mod series;
mod store;
mod subsequence;
#[cfg(test)]
mod tests;
mod work;
mod write;

use std::cell::{RefCell, RefMut};
use std::io::{self, Read};

use baton_core::{Context, EventNumber, Level, StateMachine, Tidying, Timestamp, Usage, Version};

pub use command::{Command, Query};
pub use error::{MAX_KEY_BYTES, MAX_VALUE_BYTES, TableError};
pub use reply::{InvalidReply, Reply};
use series::{CommandRunner, QueryRunner};
use store::Store;
use store::pipeline::Pipeline;
pub use store::snapshot::TableSnapshot;
use work::SlotWork;

/// One shard's keys, values and deadlines.
///
/// Growing, freezing, expiring and flushing all go in small steps, so the
/// table's size does not hold up its shard. Dropping it does take time in
/// proportion to its size.
#[derive(Default)]
pub struct Table {
    /// In a cell, because reads too must first place the sets that wait.
    pipeline: RefCell<Pipeline>,
    work: SlotWork,
}

impl Table {
    fn store(&self) -> RefMut<'_, Store> {
        RefMut::map(self.pipeline.borrow_mut(), Pipeline::store)
    }
}

impl StateMachine for Table {
    type Snapshot = TableSnapshot;

    const IS_BATON_TABLE: bool = true;

    const USUAL_REPLY: Option<u8> = Some(reply::tag::DONE);

    const TABLE_VERSION: Version = match cfg!(feature = "scripts") {
        true => op::SCRIPTING_VERSION,
        false => Version::FIRST,
    };

    #[inline(always)]
    fn try_apply_quickly(&mut self, context: &Context, command: &[u8]) -> bool {
        series::try_set(self.pipeline.get_mut(), context, command)
    }

    // Inlined, it would take the registers of the loop over plain sets.
    #[inline(never)]
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        let mut runner = CommandRunner {
            pipeline: self.pipeline.get_mut(),
            work: &mut self.work,
            context,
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
        let work = SlotWork::default();
        Ok(Self { pipeline, work })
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

    fn next_table_event(&self) -> Option<EventNumber> {
        Some(EventNumber(self.store().stream.state.count))
    }

    fn take_table_events(&mut self, emit: &mut dyn FnMut(&[u8])) {
        self.pipeline.get_mut().stream().take(emit);
    }

    fn substitute_reply(level: Level, reply: &[u8]) -> Option<&'static [u8]> {
        reply::for_first_release(reply).filter(|_| level == Level::FIRST)
    }
}

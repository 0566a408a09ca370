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

pub use baton_table::{
    Command, InvalidReply, MAX_KEY_BYTES, MAX_VALUE_BYTES, Query, Reply, Table, TableError,
    TableSnapshot,
};

//! Many commands or queries in one call, and their replies.

use std::fmt;

use baton_core::StreamPosition;
use baton_core::protocol::{MAX_RUN_ITEMS, Run, RunBuilder};

/// The size from which a longer run saves nothing more.
pub(crate) const FULL_BYTES: usize = 32 << 10;

/// Commands, or queries, for [`Client::write_batch`](crate::Client::write_batch)
/// or [`Client::read_batch`](crate::Client::read_batch).
///
/// A batch may hold 4096 items, and [`MAX_COMMAND_BYTES`](crate::MAX_COMMAND_BYTES)
/// in all. It keeps its buffer when it is sent, so use one again and again.
#[derive(Clone, Debug, Default)]
pub struct Batch(pub(crate) RunBuilder);

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Appends a command or query.
    #[inline]
    pub fn push(&mut self, item: &[u8]) {
        self.0.push(item);
    }

    /// How many items it holds.
    #[inline]
    pub fn len(&self) -> usize {
        self.0.count()
    }

    /// Whether it holds none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Its size on the wire: the items, and one to four bytes for each.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }

    /// Whether it is time to send it: it holds 4096 items, or 32 KiB.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= MAX_RUN_ITEMS || self.bytes() >= FULL_BYTES
    }
}

/// The replies to a [`Batch`]: one for each item, in order.
#[derive(Clone)]
pub struct Replies {
    pub(crate) run: Run,
    pub(crate) count: usize,
    pub(crate) position: Option<StreamPosition>,
}

impl Replies {
    /// How many there are.
    pub fn len(&self) -> usize {
        self.count
    }

    /// Whether the batch was empty.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The replies, in the order of the batch.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.run.iter().take(self.count)
    }
}

impl fmt::Debug for Replies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

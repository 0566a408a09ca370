//! Many typed commands in one call, and their replies.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};

use baton_core::{Schema, StreamPosition, envelope};

use super::reply::{decode_reply, malformed};
use crate::batch::{Batch, Replies};
use crate::error::{ClientError, Outcome};
use crate::reply::BatchReply;

/// Commands that apply in a row, with no other between them. It has the limits of a [`Batch`], and
/// keeps its buffers when it is sent.
pub struct TypedBatch<S> {
    pub(super) batch: Batch,
    schema: PhantomData<fn(S)>,
}

impl<S: Schema> TypedBatch<S> {
    /// An empty batch.
    pub fn new() -> Self {
        Self {
            batch: Batch::new(),
            schema: PhantomData,
        }
    }

    /// Appends a command, unless it cannot be encoded.
    #[inline]
    pub fn push(&mut self, command: &S::Command) -> Result<(), ClientError> {
        let encoded = (self.batch.0).push_with(|out| envelope::put_command::<S>(command, out));
        encoded.map_err(|cause| malformed(Outcome::NotApplied, cause))
    }

    /// How many commands it holds.
    #[inline]
    pub fn len(&self) -> usize {
        self.batch.len()
    }

    /// Whether it holds none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.batch.is_empty()
    }

    /// Whether it is time to send it, as by [`Batch::is_full`].
    #[inline]
    pub fn is_full(&self) -> bool {
        self.batch.is_full()
    }
}

impl<S: Schema> Default for TypedBatch<S> {
    fn default() -> Self {
        Self::new()
    }
}

/// The replies to a [`TypedBatch`], on their way. Await it, or [`wait`](Self::wait).
#[must_use = "the request may fail, and only its reply says so"]
pub struct TypedBatchReply<S>(pub(super) BatchReply, pub(super) PhantomData<fn(S)>);

impl<S> TypedBatchReply<S> {
    /// Blocks this thread until the replies are there.
    pub fn wait(self) -> Result<TypedReplies<S>, ClientError> {
        self.0.wait().map(|it| TypedReplies(it, PhantomData))
    }
}

impl<S> Future for TypedBatchReply<S> {
    type Output = Result<TypedReplies<S>, ClientError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        (Pin::new(&mut self.0).poll(context)).map_ok(|it| TypedReplies(it, PhantomData))
    }
}

/// One result for each command of a [`TypedBatch`]. A command that is too new fails alone.
pub struct TypedReplies<S>(Replies, PhantomData<fn(S)>);

impl<S: Schema> TypedReplies<S> {
    /// How many there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether the batch was empty.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The replies, in the order of the batch.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Result<S::Reply, ClientError>> {
        self.0.iter().map(decode_reply::<S>)
    }

    /// The position behind the batch. An empty one has none.
    pub fn position(&self) -> Option<StreamPosition> {
        self.0.position
    }
}

impl<S> fmt::Debug for TypedBatch<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedBatch")
            .field(&self.batch.len())
            .finish()
    }
}

impl<S> fmt::Debug for TypedBatchReply<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TypedBatchReply").finish_non_exhaustive()
    }
}

impl<S> fmt::Debug for TypedReplies<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedReplies").field(&self.0.len()).finish()
    }
}

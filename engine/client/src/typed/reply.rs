//! Typed results, on their way.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use baton_core::envelope::{self, Rejection};
use baton_core::{Codec, CodecError, Schema, StreamPosition};

use crate::error::{Cause, ClientError, Outcome};
use crate::reply::{Item, Reply};

type Decoded<T> = Result<(T, Option<StreamPosition>), ClientError>;

/// The reply to one command, or the answer to one query. Await it on any runtime, or
/// [`wait`](Self::wait). The request is under way whether or not this is polled.
#[must_use = "the request may fail, and only its reply says so"]
pub struct TypedReply<T> {
    reply: Reply,
    decode: fn(Item<'_>) -> Decoded<T>,
}

/// A [`TypedReply`] that also gives a position: behind the command, or that of the state which
/// has answered the query.
#[derive(Debug)]
#[must_use = "the request may fail, and only its reply says so"]
pub struct Positioned<T>(TypedReply<T>);

impl<T> TypedReply<T> {
    pub(super) fn new(reply: Reply, decode: fn(Item<'_>) -> Decoded<T>) -> Self {
        Self { reply, decode }
    }

    /// Blocks this thread until it is there.
    pub fn wait(mut self) -> Result<T, ClientError> {
        Ok((self.decode)(self.reply.wait_for_item()?)?.0)
    }

    /// Has it come with its position, to watch from or to read no older than.
    pub fn with_position(self) -> Positioned<T> {
        Positioned(self)
    }

    fn poll_decoded(&mut self, context: &Context<'_>) -> Poll<Decoded<T>> {
        let decode = self.decode;
        self.reply.poll_item(context).map(|item| decode(item?))
    }
}

impl<T> Future for TypedReply<T> {
    type Output = Result<T, ClientError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_decoded(context).map_ok(|(value, _)| value)
    }
}

impl<T> fmt::Debug for TypedReply<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TypedReply").finish_non_exhaustive()
    }
}

fn positioned<T>(decoded: Decoded<T>) -> Result<(T, StreamPosition), ClientError> {
    let (value, position) = decoded?;
    let lost = || ClientError::new(Outcome::Applied, Cause::ReplyLost);
    Ok((value, position.ok_or_else(lost)?))
}

impl<T> Positioned<T> {
    /// Blocks this thread until it is there.
    pub fn wait(mut self) -> Result<(T, StreamPosition), ClientError> {
        positioned((self.0.decode)(self.0.reply.wait_for_item()?))
    }
}

impl<T> Future for Positioned<T> {
    type Output = Result<(T, StreamPosition), ClientError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_decoded(context).map(positioned)
    }
}

#[cold]
pub(super) fn malformed(outcome: Outcome, cause: CodecError) -> ClientError {
    ClientError::new(outcome, Cause::Malformed).with_detail(cause)
}

#[cold]
fn rejected(rejection: Rejection) -> ClientError {
    match rejection {
        Rejection::Malformed => ClientError::not_applied(Cause::Malformed),
        Rejection::Skipped => ClientError::not_applied(Cause::Skipped),
        Rejection::TooNew(current) => ClientError::not_applied(Cause::VersionNotReached)
            .with_detail(format_args!("the shard is at version {current}")),
    }
}

#[inline]
pub(super) fn decode_reply<S: Schema>(item: &[u8]) -> Result<S::Reply, ClientError> {
    let bytes = envelope::open_reply(item).map_err(rejected)?;
    S::Codec::decode(bytes).map_err(|cause| malformed(Outcome::Applied, cause))
}

pub(super) fn decode_answer<S: Schema>(item: Item<'_>) -> Decoded<S::Answer> {
    let (position, bytes) = envelope::open_answer(item.bytes).map_err(rejected)?;
    let answer = S::Codec::decode(bytes).map_err(|cause| malformed(Outcome::NotApplied, cause))?;
    Ok((answer, Some(position)))
}

pub(super) fn decode_position(item: Item<'_>) -> Decoded<StreamPosition> {
    let (position, _) = envelope::open_answer(item.bytes).map_err(rejected)?;
    Ok((position, Some(position)))
}

//! The replies to one run.

use baton_core::StreamPosition;
use baton_core::protocol::Run;

use crate::error::{Cause, ClientError, Outcome};

/// One result for each item of a run that was served.
///
/// A run may hold the items of many callers, so a reply that is missing fails
/// its own item and no other.
#[derive(Clone, Debug, Default)]
pub struct Answers {
    count: usize,
    replies: Run,
    /// The items that have no entry in `replies`, in order, and why.
    missing: Vec<(usize, ClientError)>,
    position: Option<StreamPosition>,
}

impl Answers {
    /// For `count` commands that applied. The replies may stop short.
    pub(super) fn to_commands(count: usize, replies: Run) -> Self {
        let present = replies.iter().count();
        let lost = || ClientError::new(Outcome::Applied, Cause::ReplyLost);
        let last = replies.as_bytes().last_chunk().filter(|_| present > count);
        Self {
            count,
            missing: (present..count).map(|index| (index, lost())).collect(),
            position: last.copied().map(StreamPosition::from_bytes),
            replies,
        }
    }

    /// For `count` queries, with a reply to all but the `missing` ones.
    pub(super) fn to_queries(
        count: usize,
        replies: Run,
        missing: Vec<(usize, ClientError)>,
    ) -> Self {
        Self {
            count,
            replies,
            missing,
            position: None,
        }
    }

    /// The position behind the commands, if the state machine has a change stream.
    pub fn position(&self) -> Option<StreamPosition> {
        self.position
    }

    /// How many items the run had.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Each item's reply, or why it has none.
    pub fn iter(&self) -> impl Iterator<Item = Result<&[u8], &ClientError>> {
        let (mut replies, mut missing) = (self.replies.iter(), self.missing.iter().peekable());
        (0..self.count).map_while(move |index| match missing.next_if(|it| it.0 == index) {
            Some((_, error)) => Some(Err(error)),
            None => replies.next().map(Ok),
        })
    }

    /// The replies that there are.
    pub fn replies(&self) -> &Run {
        &self.replies
    }

    /// All the replies, or why one is missing.
    pub fn whole(&self) -> Result<&Run, &ClientError> {
        match self.missing.first() {
            None => Ok(&self.replies),
            Some((_, error)) => Err(error),
        }
    }
}

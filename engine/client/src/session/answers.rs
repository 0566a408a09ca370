//! The replies to one run.

use baton_core::protocol::{MAX_REPLY_BYTES, Run};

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
    missing: Option<(Vec<usize>, ClientError)>,
}

impl Answers {
    /// For `count` commands that applied. The replies may stop short.
    pub(super) fn to_commands(count: usize, replies: Run) -> Self {
        let present = replies.iter().count();
        let missing = (present < count).then(|| {
            let error = ClientError::new(Outcome::Applied, Cause::ReplyLost);
            ((present..count).collect(), error)
        });
        Self {
            count,
            replies,
            missing,
        }
    }

    /// For `count` queries, with a reply to all but the `oversized` ones.
    pub(super) fn to_queries(count: usize, replies: Run, oversized: Vec<usize>) -> Self {
        let missing = (!oversized.is_empty()).then(|| {
            let detail = format_args!("the reply is over {MAX_REPLY_BYTES} bytes");
            let error = ClientError::not_applied(Cause::TooLarge).with_detail(detail);
            (oversized, error)
        });
        Self {
            count,
            replies,
            missing,
        }
    }

    /// How many items the run had.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Each item's reply, or why it has none.
    pub fn iter(&self) -> impl Iterator<Item = Result<&[u8], &ClientError>> {
        let mut replies = self.replies.iter();
        (0..self.count).map_while(move |index| match &self.missing {
            Some((items, error)) if items.binary_search(&index).is_ok() => Some(Err(error)),
            _ => replies.next().map(Ok),
        })
    }

    /// The replies that there are.
    pub fn replies(&self) -> &Run {
        &self.replies
    }

    /// All the replies, or why one is missing.
    pub fn whole(&self) -> Result<&Run, &ClientError> {
        match &self.missing {
            None => Ok(&self.replies),
            Some((_, error)) => Err(error),
        }
    }
}

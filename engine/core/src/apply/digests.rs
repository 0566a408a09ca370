//! The digests of the latest slots, by which replicas are compared.

use std::collections::VecDeque;

use crc32fast::Hasher;

use super::sessions::Outcome;
use crate::protocol::{Digest, Response};
use crate::types::{Slot, Span};

/// One digest for each slot of a span, which moves on as more are added.
#[derive(Debug, Default)]
pub(crate) struct RecentDigests {
    first: Slot,
    values: VecDeque<Digest>,
}

impl RecentDigests {
    /// Replicas that are further apart than this are not compared.
    pub const MOST: usize = 4096;

    pub fn starting_at(first: Slot) -> Self {
        let values = VecDeque::new();
        Self { first, values }
    }

    pub fn span(&self) -> Span {
        Span::new(self.first, self.first + self.values.len() as u64)
    }

    pub fn get(&self, slot: Slot) -> Option<Digest> {
        let index = slot.get().checked_sub(self.first.get())?;
        self.values.get(usize::try_from(index).ok()?).copied()
    }

    pub fn push(&mut self, digest: Digest) {
        if self.values.len() == Self::MOST {
            self.values.pop_front();
            self.first = self.first.next();
        }
        self.values.push_back(digest);
    }

    /// Replaces all from `first` on.
    pub fn put(&mut self, first: Slot, values: &[Digest]) {
        if (self.first..=self.span().end).contains(&first) {
            self.values.truncate((first - self.first) as usize);
        } else {
            *self = Self::starting_at(first);
        }
        values.iter().for_each(|&digest| self.push(digest));
    }
}

/// Adds what an entry has come to. Peers of other versions do the same, so this is a format.
pub(super) fn add_outcome(sum: &mut Hasher, outcome: &Outcome) {
    match outcome {
        Outcome::Silent => sum.update(&[0]),
        Outcome::Early => sum.update(&[1]),
        Outcome::Answer(Response::Opened { session }) => sum.update(&session.0.to_le_bytes()),
        Outcome::Answer(Response::Written { replies, .. }) => {
            sum.update(&(replies.as_bytes().len() as u32).to_le_bytes());
            sum.update(replies.as_bytes());
        }
        Outcome::Answer(_) => sum.update(&[2]),
    }
}

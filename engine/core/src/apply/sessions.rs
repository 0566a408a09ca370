//! Client sessions: what makes a retried write apply once, and in order.
//! They are replicated state, so everything here is deterministic.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;

use baton_codec::Frame;
use rkyv::with::Skip;
use rkyv::{Archive, Deserialize, Serialize};

use super::metadata::{decode, invalid};
use crate::protocol::entry::WriteOrder;
use crate::protocol::{Response, Run, Sequence, SessionId};

/// They decide what is applied, so they are part of the state and of each
/// snapshot, and not a setting that could differ between nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct SessionLimits {
    /// Past this many, those unused the longest end.
    pub sessions: u32,
    /// Replies kept for one session's retries.
    pub session_reply_bytes: u32,
    /// The same for all sessions together.
    pub reply_bytes: u32,
}

impl Default for SessionLimits {
    fn default() -> Self {
        Self {
            sessions: 16_384,
            session_reply_bytes: 4 << 20,
            reply_bytes: 16 << 20,
        }
    }
}

/// What came of an entry, for the node that took it from a client.
#[derive(Debug)]
pub enum Outcome {
    Answer(Response),
    /// It is done with, and nobody needs to hear.
    Silent,
    /// It came before its turn, and was skipped.
    Early,
}

#[derive(Clone, Debug, Default, Archive, Serialize, Deserialize)]
struct Session {
    /// The write whose turn it is.
    next: Sequence,
    /// The client has stopped waiting for the writes below this one.
    oldest: Sequence,
    /// The value of [`Sessions::uses`] at its last use.
    used: u64,
    /// Replies to the latest writes, ending with the one before `next`.
    replies: VecDeque<Run>,
    reply_bytes: u64,
}

fn weight(replies: &Run) -> u64 {
    64 + replies.as_bytes().len() as u64
}

impl Session {
    /// Forgets the oldest replies, down to `count` and `bytes`.
    fn keep_replies(&mut self, count: u64, bytes: u64) {
        while (self.replies.len() as u64 > count || self.reply_bytes > bytes)
            && let Some(forgotten) = self.replies.pop_front()
        {
            self.reply_bytes -= weight(&forgotten);
        }
    }

    fn write(
        &mut self,
        order: WriteOrder,
        most_bytes: u64,
        apply: impl FnOnce() -> Run,
    ) -> Outcome {
        let WriteOrder {
            session,
            sequence,
            oldest,
        } = order;
        self.oldest = self.oldest.max(oldest);
        self.next = self.next.max(self.oldest);
        self.keep_replies(self.next.0 - self.oldest.0, most_bytes);
        let replies = match sequence.cmp(&self.next) {
            Ordering::Greater => return Outcome::Early,
            Ordering::Less if sequence < self.oldest => return Outcome::Silent,
            Ordering::Less => {
                let back = usize::try_from(self.next.0 - sequence.0 - 1).unwrap_or(usize::MAX);
                self.replies
                    .iter()
                    .nth_back(back)
                    .cloned()
                    .unwrap_or_default()
            }
            Ordering::Equal => {
                let replies = apply();
                self.next = sequence.next();
                self.reply_bytes += weight(&replies);
                self.replies.push_back(replies.clone());
                self.keep_replies(u64::MAX, most_bytes);
                replies
            }
        };
        Outcome::Answer(Response::Written {
            session,
            sequence,
            replies,
        })
    }
}

#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub(super) struct Sessions {
    limits: SessionLimits,
    open: BTreeMap<u64, Session>,
    /// Counts the entries that have used a session. It also gives the ids.
    uses: u64,
    reply_bytes: u64,
    /// For a state on disk: those that have begun, changed or ended since the last commit.
    #[rkyv(with = Skip)]
    changed: Option<BTreeSet<u64>>,
}

/// What a state on disk stores beside a record for each session.
#[derive(Debug, Archive, Serialize, Deserialize)]
pub(super) struct SessionsHead {
    limits: SessionLimits,
    count: u64,
    uses: u64,
    reply_bytes: u64,
}

impl Sessions {
    pub fn new(limits: SessionLimits) -> Self {
        Self {
            limits,
            open: BTreeMap::new(),
            uses: 0,
            reply_bytes: 0,
            changed: None,
        }
    }

    pub fn head(&self) -> SessionsHead {
        SessionsHead {
            limits: self.limits,
            count: self.open.len() as u64,
            uses: self.uses,
            reply_bytes: self.reply_bytes,
        }
    }

    pub fn of_records<'a>(
        head: SessionsHead,
        records: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> io::Result<Self> {
        let open = records.map(|(id, bytes)| Ok((id, decode(bytes)?)));
        let open: BTreeMap<_, _> = open.collect::<io::Result<_>>()?;
        if open.len() as u64 != head.count {
            return Err(invalid("some of its client sessions are missing"));
        }
        Ok(Self {
            limits: head.limits,
            open,
            uses: head.uses,
            reply_bytes: head.reply_bytes,
            changed: Some(BTreeSet::new()),
        })
    }

    /// Those that may have a record.
    pub fn known_ids(&self) -> impl Iterator<Item = u64> {
        (self.open.keys().chain(self.changed.iter().flatten())).copied()
    }

    /// The records that have changed since the last call, which are all at the first.
    pub fn take_changes(&mut self) -> impl Iterator<Item = (u64, Option<Frame>)> {
        let changed = self.changed.replace(BTreeSet::new());
        let changed = changed.unwrap_or_else(|| self.open.keys().copied().collect());
        (changed.into_iter()).map(|id| (id, self.open.get(&id).map(baton_codec::encode)))
    }

    fn note_change(&mut self, id: u64) {
        if let Some(changed) = &mut self.changed {
            changed.insert(id);
        }
    }

    /// Whether the counts fit the sessions. Those of a snapshot are not used before this holds.
    pub fn is_consistent(&self) -> bool {
        let is_counted = |(&id, session): (&u64, &Session)| {
            id.max(session.used) <= self.uses
                && session.reply_bytes == session.replies.iter().map(weight).sum::<u64>()
        };
        // The count of uses must have room to go on.
        self.uses < 1 << 61
            && self.open.iter().all(is_counted)
            && self.reply_bytes == self.open.values().map(|it| it.reply_bytes).sum::<u64>()
    }

    pub fn open(&mut self) -> SessionId {
        let most = self.limits.sessions as usize;
        if self.open.len() >= most {
            // Several at a time, because finding them takes a pass over all.
            for id in self.least_used_first().into_iter().take(most.div_ceil(16)) {
                self.close(SessionId(id));
            }
        }
        self.uses += 1;
        self.open.insert(
            self.uses,
            Session {
                used: self.uses,
                ..Session::default()
            },
        );
        self.note_change(self.uses);
        SessionId(self.uses)
    }

    pub fn close(&mut self, id: SessionId) {
        self.note_change(id.0);
        self.reply_bytes -= self
            .open
            .remove(&id.0)
            .map_or(0, |session| session.reply_bytes);
    }

    /// Calls `apply` if it is this write's turn.
    pub fn write(&mut self, order: WriteOrder, apply: impl FnOnce() -> Run) -> Outcome {
        let Some(session) = self.open.get_mut(&order.session.0) else {
            let WriteOrder {
                session, sequence, ..
            } = order;
            return Outcome::Answer(Response::Expired { session, sequence });
        };
        self.uses += 1;
        session.used = self.uses;
        self.reply_bytes -= session.reply_bytes;
        let outcome = session.write(order, self.limits.session_reply_bytes.into(), apply);
        self.reply_bytes += session.reply_bytes;
        self.note_change(order.session.0);
        if self.reply_bytes > self.limits.reply_bytes.into() {
            self.forget_stale_replies();
        }
        outcome
    }

    fn forget_stale_replies(&mut self) {
        for id in self.least_used_first() {
            if self.reply_bytes > u64::from(self.limits.reply_bytes) / 4 * 3
                && let Some(session) = self.open.get_mut(&id)
            {
                self.reply_bytes -= std::mem::take(&mut session.reply_bytes);
                session.replies = VecDeque::new();
                self.note_change(id);
            }
        }
    }

    fn least_used_first(&self) -> Vec<u64> {
        let mut ids: Vec<_> = self
            .open
            .iter()
            .map(|(&id, session)| (session.used, id))
            .collect();
        ids.sort_unstable();
        ids.into_iter().map(|(_, id)| id).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_that_do_not_fit_the_sessions_are_noticed() {
        let is_consistent = |edit: fn(&mut Sessions)| {
            let mut sessions = Sessions::new(SessionLimits::default());
            let order = WriteOrder {
                session: sessions.open(),
                sequence: Sequence(0),
                oldest: Sequence(0),
            };
            sessions.write(order, Run::default);
            edit(&mut sessions);
            sessions.is_consistent()
        };
        assert!(is_consistent(|_| {}));
        let edits: [fn(&mut Sessions); 4] = [
            |it| it.reply_bytes -= 1,
            |it| {
                it.open
                    .get_mut(&1)
                    .unwrap()
                    .replies
                    .push_back(Run::default())
            },
            |it| it.uses = 0,
            |it| it.uses = u64::MAX,
        ];
        assert_eq!(edits.map(is_consistent), [false; 4]);
    }
}

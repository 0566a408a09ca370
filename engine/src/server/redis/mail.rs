//! Runs on their way to the thread of their shard, and their answers on the way back.

use std::sync::Arc;
use std::task::Waker;

use baton_client::ClientError;
use baton_client::internal::Answers;
use baton_core::protocol::Run;
use baton_tuning::ShardId;
use crossbeam::queue::SegQueue;

use super::pubsub::Stretch;
use super::shard_ops::{Path, Place};

/// Whose a series is.
#[derive(Clone, Copy)]
pub(super) struct Requester {
    pub index: usize,
    /// The connection, since another may have the index by the time of the answer.
    pub id: u64,
    /// Which of the connection's batches.
    pub batch: u64,
    pub place: Place,
}

/// What follows a run until it is answered.
pub(super) struct RunInfo {
    /// The thread of the connections.
    pub thread: usize,
    pub shard: ShardId,
    pub path: Path,
    pub requesters: Vec<Requester>,
    /// The room for all the answers.
    pub room: usize,
}

impl RunInfo {
    pub fn new(thread: usize, shard: ShardId, path: Path) -> Self {
        Self {
            thread,
            shard,
            path,
            requesters: Vec::new(),
            room: 0,
        }
    }
}

pub(super) enum Mail {
    Run(Run, RunInfo),
    Ended(RunInfo, Result<Answers, ClientError>),
    /// The node has a new subscriber.
    Subscribed,
    Events(Stretch),
}

/// One thread's view of every thread's queue. Runs are charged to the connections that wait for
/// them, and the feeds bound the events.
pub(super) struct Mailboxes {
    me: usize,
    all: Arc<[(SegQueue<Mail>, Waker)]>,
}

impl Mailboxes {
    pub fn for_each(threads: &[Waker]) -> impl Iterator<Item = Self> {
        let all: Arc<[_]> = (threads.iter().map(|it| (SegQueue::new(), it.clone()))).collect();
        (0..threads.len()).map(move |me| Self {
            me,
            all: all.clone(),
        })
    }

    pub fn me(&self) -> usize {
        self.me
    }

    /// Shards are dealt to the threads in turn.
    pub fn thread_of(&self, shard: ShardId) -> usize {
        usize::from(shard.get()) % self.all.len()
    }

    /// A thread is not woken for its own mail, so it must [`take`](Self::take) that before it rests.
    pub fn post(&self, thread: usize, mail: Mail) {
        let (queue, waker) = &self.all[thread];
        queue.push(mail);
        if thread != self.me {
            waker.wake_by_ref();
        }
    }

    pub fn post_to_all(&self, mail: impl Fn() -> Mail) {
        (0..self.all.len()).for_each(|thread| self.post(thread, mail()));
    }

    pub fn take(&self) -> Option<Mail> {
        self.all[self.me].0.pop()
    }
}

//! The bounded queue from callers to the client's thread, where single calls gather into runs.

use std::sync::Weak;

use baton_core::protocol::{MAX_RUN_ITEMS, Run, RunBuilder};
use baton_tuning::ShardId;

use crate::batch::FULL_BYTES;
use crate::error::{Cause, ClientError, Outcome};
use crate::reply::{BatchReply, Completer, Reply, Sockets};

/// What a run counts for beyond its bytes: its result and its places in queues.
const RUN_OVERHEAD: usize = 384;
/// What a single call counts for beyond its bytes: its length, and its waker.
const CALL_OVERHEAD: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Write = 0,
    Read = 1,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Write, Self::Read];

    fn completer(self, sockets: &Weak<dyn Sockets>) -> Completer {
        let if_dropped = match self {
            Self::Write => Outcome::Unknown,
            Self::Read => Outcome::NotApplied,
        };
        Completer::new(if_dropped, sockets.clone())
    }
}

/// What follows a run through its session.
pub(crate) struct Pending {
    pub completer: Completer,
    /// What the run counts for against the queue's bound.
    pub cost: usize,
}

pub(crate) struct Submission {
    pub shard: ShardId,
    pub kind: Kind,
    pub run: Run,
    pub count: usize,
    pub pending: Pending,
}

/// Single calls to one shard, of one kind, that have not become a run yet.
#[derive(Default)]
struct Gathering {
    items: RunBuilder,
    pending: Option<Pending>,
}

/// How far the client is on its way out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Running,
    /// The last handle is gone.
    Closing,
    /// The thread has ended.
    Stopped,
}

pub(crate) struct Inbox {
    pub phase: Phase,
    /// Whether the thread sleeps, and nobody has undertaken to wake it.
    pub asleep: bool,
    /// Whether anything was submitted since the thread last looked.
    pub has_new: bool,
    gatherings: Vec<[Gathering; 2]>,
    runs: Vec<Submission>,
    /// The cost of everything that has not completed, here or in a session.
    cost: usize,
    limit: usize,
    sockets: Weak<dyn Sockets>,
}

impl Inbox {
    pub fn new(shards: u16, limit: usize, sockets: Weak<dyn Sockets>) -> Self {
        Self {
            phase: Phase::Running,
            asleep: false,
            has_new: false,
            gatherings: (0..shards).map(|_| Default::default()).collect(),
            runs: Vec::new(),
            cost: 0,
            limit,
            sockets,
        }
    }

    pub fn push(&mut self, shard: ShardId, kind: Kind, item: &[u8]) -> Result<Reply, ClientError> {
        let items = &self.gathering(shard, kind).items;
        if items.count() == MAX_RUN_ITEMS || items.bytes() + item.len() > FULL_BYTES {
            self.seal(shard, kind);
        }
        let overhead = match self.gathering(shard, kind).pending {
            Some(_) => CALL_OVERHEAD,
            None => CALL_OVERHEAD + RUN_OVERHEAD,
        };
        let cost = self.charge(item.len() + overhead)?;
        let Gathering { items, pending } =
            &mut self.gatherings[usize::from(shard.get())][kind as usize];
        let pending = pending.get_or_insert_with(|| Pending {
            completer: kind.completer(&self.sockets),
            cost: 0,
        });
        pending.cost += cost;
        items.push(item);
        Ok(pending.completer.reply(items.count() - 1))
    }

    pub fn push_run(
        &mut self,
        shard: ShardId,
        kind: Kind,
        run: Run,
        count: usize,
    ) -> Result<BatchReply, ClientError> {
        let cost = self.charge(run.as_bytes().len() + RUN_OVERHEAD)?;
        self.seal(shard, kind);
        let completer = kind.completer(&self.sockets);
        let reply = completer.batch_reply();
        self.runs.push(Submission {
            shard,
            kind,
            run,
            count,
            pending: Pending { completer, cost },
        });
        Ok(reply)
    }

    /// Whether nothing has come that the thread would have to see to.
    pub fn is_at_rest(&self) -> bool {
        self.asleep && self.phase == Phase::Running
    }

    pub fn is_gathering(&mut self, shard: ShardId, kind: Kind) -> bool {
        self.gathering(shard, kind).pending.is_some()
    }

    /// Makes a run of the calls that have gathered, if any have.
    pub fn seal(&mut self, shard: ShardId, kind: Kind) {
        let Gathering { items, pending } = self.gathering(shard, kind);
        if let Some(pending) = pending.take() {
            let submission = Submission {
                shard,
                kind,
                count: items.count(),
                run: items.finish(),
                pending,
            };
            self.runs.push(submission);
        }
    }

    /// Moves the runs to the end of `runs`, in the order of submission.
    pub fn take_runs(&mut self, runs: &mut Vec<Submission>) {
        self.has_new = false;
        runs.append(&mut self.runs);
    }

    /// Gives back the room of runs that have completed.
    pub fn release(&mut self, cost: usize) {
        self.cost -= cost;
    }

    /// Refuses all further calls, and returns the runs that nobody has taken.
    pub fn stop(&mut self) -> Vec<Submission> {
        self.phase = Phase::Stopped;
        for shard in (0..self.gatherings.len()).map(|index| ShardId::new(index as u16)) {
            Kind::ALL.into_iter().for_each(|it| self.seal(shard, it));
        }
        std::mem::take(&mut self.runs)
    }

    fn gathering(&mut self, shard: ShardId, kind: Kind) -> &mut Gathering {
        &mut self.gatherings[usize::from(shard.get())][kind as usize]
    }

    /// An empty queue takes any one request.
    fn charge(&mut self, cost: usize) -> Result<usize, ClientError> {
        if self.phase == Phase::Stopped {
            return Err(ClientError::not_applied(Cause::Closed));
        }
        if self.cost > 0 && self.cost + cost > self.limit {
            return Err(ClientError::not_applied(Cause::Overloaded));
        }
        self.cost += cost;
        self.has_new = true;
        Ok(cost)
    }
}

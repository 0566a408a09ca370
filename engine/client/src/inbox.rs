//! The bounded queue from callers to the client's thread, where single calls gather into runs,
//! and writes into groups.

use std::sync::Weak;
use std::time::Duration;

use baton_core::Slot;
use baton_core::protocol::{MAX_RUN_ITEMS, Run, RunBuilder};
use baton_tuning::ShardId;

use crate::batch::FULL_BYTES;
use crate::error::{Cause, ClientError, Outcome};
use crate::group_commit::{GroupCommit, Groups};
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

    fn completer(self, sockets: &Weak<dyn Sockets>, shard: ShardId) -> Completer {
        let if_dropped = match self {
            Self::Write => Outcome::Unknown,
            Self::Read => Outcome::NotApplied,
        };
        Completer::new(if_dropped, sockets.clone(), shard, self == Self::Write)
    }
}

/// What follows a run through its session.
pub(crate) struct Pending {
    pub completer: Completer,
    pub shard: ShardId,
    pub kind: Kind,
    /// For a local read, the slot that it must reach.
    pub at_least: Option<Slot>,
    /// How many calls it was made by.
    calls: usize,
    /// What it counts for against the queue's bound.
    cost: usize,
}

pub(crate) struct Submission {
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

struct ShardQueue {
    gatherings: [Gathering; 2],
    /// The runs of writes that wait for the rest of their group.
    writes: Vec<Submission>,
    group: GroupCommit,
    /// Whether the thread wakes in time for that group by itself.
    is_watched: bool,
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
    /// Whether anything that the thread must see to was submitted since it last looked.
    pub has_new: bool,
    shards: Vec<ShardQueue>,
    /// Those that may go out.
    runs: Vec<Submission>,
    /// The cost of everything that has not completed, here or in a session.
    cost: usize,
    limit: usize,
    sockets: Weak<dyn Sockets>,
}

impl Inbox {
    pub fn new(shards: u16, limit: usize, sockets: Weak<dyn Sockets>) -> Self {
        let queue = |_| ShardQueue {
            gatherings: Default::default(),
            writes: Vec::new(),
            group: GroupCommit::new(Groups::One),
            is_watched: false,
        };
        Self {
            phase: Phase::Running,
            asleep: false,
            has_new: false,
            shards: (0..shards).map(queue).collect(),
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
        let cost = self.admit(shard, kind, item.len(), overhead)?;
        let Gathering { items, pending } =
            &mut self.shards[usize::from(shard.get())].gatherings[kind as usize];
        let pending = pending.get_or_insert_with(|| Pending {
            completer: kind.completer(&self.sockets, shard),
            shard,
            kind,
            at_least: None,
            calls: 0,
            cost: 0,
        });
        pending.calls += 1;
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
        at_least: Option<Slot>,
    ) -> Result<BatchReply, ClientError> {
        let cost = self.admit(shard, kind, run.as_bytes().len(), RUN_OVERHEAD)?;
        self.seal(shard, kind);
        let completer = kind.completer(&self.sockets, shard);
        let reply = completer.batch_reply();
        let pending = Pending {
            completer,
            shard,
            kind,
            at_least,
            calls: 1,
            cost,
        };
        self.enqueue(run, count, pending);
        Ok(reply)
    }

    /// Whether nothing has come that the thread would have to see to.
    pub fn is_at_rest(&self) -> bool {
        self.asleep && self.phase == Phase::Running
    }

    /// Whether any write waits for the rest of its group.
    pub fn is_grouping(&self) -> bool {
        self.shards.iter().any(|queue| queue.group.is_waiting())
    }

    /// Whether single calls are left that wait for nothing but room in their session.
    pub fn is_gathering(&mut self, shard: ShardId, kind: Kind) -> bool {
        let is_grouping = kind == Kind::Write && self.queue(shard).group.is_waiting();
        !is_grouping && self.gathering(shard, kind).pending.is_some()
    }

    /// Lets the writes to `shard` go out, unless they are to wait for the rest of their group.
    pub fn release_writes(&mut self, shard: ShardId, now: Duration) {
        let queue = &mut self.shards[usize::from(shard.get())];
        if queue.group.release(now) {
            self.runs.append(&mut queue.writes);
        }
    }

    /// A caller waits for one of the writes to `shard`.
    pub fn hurry(&mut self, shard: ShardId) {
        self.queue(shard).group.hurry();
        self.has_new |= self.queue(shard).group.is_waiting();
    }

    /// The thread undertakes to wake by the time returned, so that callers who only add to a group
    /// need not wake it.
    pub fn watch_groups(&mut self, now: Duration) -> Option<Duration> {
        let watch = |queue: &mut ShardQueue| {
            let deadline = queue.group.deadline(now);
            queue.is_watched = deadline.is_some();
            deadline
        };
        self.shards.iter_mut().filter_map(watch).min()
    }

    /// Whether a group waits that the thread has not undertaken to wake for.
    pub fn has_unwatched_group(&self) -> bool {
        (self.shards.iter()).any(|queue| queue.group.is_waiting() && !queue.is_watched)
    }

    /// Makes a run of the calls that have gathered, if any have.
    pub fn seal(&mut self, shard: ShardId, kind: Kind) {
        let Gathering { items, pending } = self.gathering(shard, kind);
        if let Some(pending) = pending.take() {
            let (count, run) = (items.count(), items.finish());
            self.enqueue(run, count, pending);
        }
    }

    /// Moves the runs that may go out to the end of `runs`. Those of one shard and kind are in the
    /// order of submission.
    pub fn take_runs(&mut self, runs: &mut Vec<Submission>) {
        self.has_new = false;
        runs.append(&mut self.runs);
    }

    /// Gives back the room of a run that has completed.
    pub fn on_completed(&mut self, now: Duration, pending: &Pending) {
        self.cost -= pending.cost;
        if pending.kind == Kind::Write {
            (self.queue(pending.shard).group).on_ended(now, pending.calls);
        }
    }

    /// Refuses all further calls, and returns the runs that nobody has taken.
    pub fn stop(&mut self) -> Vec<Submission> {
        self.phase = Phase::Stopped;
        for shard in (0..self.shards.len()).map(|index| ShardId::new(index as u16)) {
            Kind::ALL.into_iter().for_each(|it| self.seal(shard, it));
        }
        let writes = self.shards.iter_mut().flat_map(|it| it.writes.drain(..));
        self.runs.drain(..).chain(writes).collect()
    }

    fn queue(&mut self, shard: ShardId) -> &mut ShardQueue {
        &mut self.shards[usize::from(shard.get())]
    }

    fn gathering(&mut self, shard: ShardId, kind: Kind) -> &mut Gathering {
        &mut self.queue(shard).gatherings[kind as usize]
    }

    fn enqueue(&mut self, run: Run, count: usize, pending: Pending) {
        let queue = &mut self.shards[usize::from(pending.shard.get())];
        let runs = match pending.kind {
            Kind::Write if queue.group.is_waiting() => &mut queue.writes,
            Kind::Write | Kind::Read => &mut self.runs,
        };
        runs.push(Submission {
            run,
            count,
            pending,
        });
    }

    /// Counts a call in, and returns its cost. An empty queue takes any one.
    fn admit(
        &mut self,
        shard: ShardId,
        kind: Kind,
        bytes: usize,
        overhead: usize,
    ) -> Result<usize, ClientError> {
        let cost = bytes + overhead;
        if self.phase == Phase::Stopped {
            return Err(ClientError::not_applied(Cause::Closed));
        }
        if self.cost > 0 && self.cost + cost > self.limit {
            return Err(ClientError::not_applied(Cause::Overloaded));
        }
        self.cost += cost;
        let queue = self.queue(shard);
        let can_wait = kind == Kind::Write && {
            queue.group.add(bytes);
            queue.is_watched && !queue.group.is_complete()
        };
        self.has_new |= !can_wait;
        Ok(cost)
    }
}

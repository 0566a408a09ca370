//! The donor's end of a transfer.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use baton_tuning::{NodeId, ShardId};

use super::bucket::Bucket;
use super::io::{TransferIo, Unreadable, read_value};
use crate::effects::{Damaged, Report, Sharing};
use crate::protocol::{Chunk, Pace, Partial, SnapshotAsk, TransferMessage};
use crate::types::{Holdings, Moment, SnapshotId, Source};

/// A snapshot that a peer has not asked about for this many timeouts is closed.
const IDLE_TIMEOUTS: u32 = 60;

/// A shard, and the peer that asks about it.
type Recipient = (ShardId, NodeId);

/// What a peer has asked for.
#[derive(Debug)]
pub(super) enum Subject {
    Log(Holdings<Source>, Pace),
    Snapshot(SnapshotAsk),
}

#[derive(Debug, Default)]
pub(super) struct Serving {
    /// Requests waiting for the budget, at most one per recipient.
    waiting: Vec<(Recipient, Subject)>,
    /// The snapshots being sent, and when each was last read. Newer ones do not restart them.
    open: BTreeMap<Recipient, (SnapshotId, Moment)>,
    /// The shards whose snapshots may be sent.
    offered: BTreeSet<ShardId>,
}

impl Serving {
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn share(&mut self, io: &mut dyn TransferIo, shard: ShardId, sharing: Sharing) {
        match sharing {
            Sharing::Offered => self.offered.insert(shard),
            Sharing::Withheld => self.offered.remove(&shard),
        };
        // One that is open may be of a state that has been rebuilt since.
        for ((_, peer), _) in self.open.extract_if(.., |&(of, _), _| of == shard) {
            io.close_snapshot(shard, peer);
        }
    }

    /// A peer that asks again keeps its place in the queue.
    pub fn queue(&mut self, shard: ShardId, to: NodeId, subject: Subject) {
        match self.waiting.iter_mut().find(|old| old.0 == (shard, to)) {
            Some(old) => old.1 = subject,
            None => self.waiting.push(((shard, to), subject)),
        }
    }

    pub fn poll(&mut self, io: &mut dyn TransferIo, bucket: &mut Bucket, timeout: Duration) {
        for (recipient @ (shard, to), subject) in std::mem::take(&mut self.waiting) {
            let (Subject::Log(_, pace) | Subject::Snapshot(SnapshotAsk { pace, .. })) = subject;
            if bucket.allowance(pace).is_none() {
                self.waiting.push((recipient, subject));
                continue;
            }
            let message = match subject {
                Subject::Log(holdings, _) => {
                    let read = |slot, at| read_value(io, shard, slot, at);
                    TransferMessage::Log(shard, holdings.resolve(read))
                }
                Subject::Snapshot(_) if !self.offered.contains(&shard) => {
                    TransferMessage::NotYet(shard)
                }
                Subject::Snapshot(ask) => self.answer(io, recipient, ask),
            };
            bucket.charge(pace, message.budgeted_bytes());
            io.send(to, &message);
        }
        let (now, life) = (io.now(), IDLE_TIMEOUTS * timeout);
        for ((shard, peer), _) in self.open.extract_if(.., |_, (_, read)| now - *read >= life) {
            io.close_snapshot(shard, peer);
        }
    }

    fn answer(
        &mut self,
        io: &mut dyn TransferIo,
        (shard, to): Recipient,
        ask: SnapshotAsk,
    ) -> TransferMessage {
        let at_least = ask.at_least;
        let report = match self.next_chunk(io, (shard, to), ask) {
            Ok(Some(chunk)) => return TransferMessage::Chunk(shard, chunk),
            Ok(None) => Report::SnapshotWanted { at_least },
            Err(Unreadable) => Report::Damaged(Damaged::Snapshot),
        };
        self.open.remove(&(shard, to));
        io.close_snapshot(shard, to);
        io.report(shard, report);
        TransferMessage::NotYet(shard)
    }

    /// None if there is no snapshot that reaches far enough.
    fn next_chunk(
        &mut self,
        io: &mut dyn TransferIo,
        (shard, to): Recipient,
        ask: SnapshotAsk,
    ) -> Result<Option<Chunk>, Unreadable> {
        let resumes = |id| ask.resume.filter(|it| it.id == id && it.bytes < id.bytes);
        let after = match self.open.get(&(shard, to)).and_then(|&(id, _)| resumes(id)) {
            Some(partial) => partial,
            None => match io.open_snapshot(shard, to)? {
                Some(id) if id.slot >= ask.at_least || resumes(id).is_some() => {
                    resumes(id).unwrap_or(Partial { id, bytes: 0 })
                }
                Some(_) | None => return Ok(None),
            },
        };
        let data = io.read_snapshot(shard, to, after.bytes, ask.most_bytes as usize)?;
        self.open.insert((shard, to), (after.id, io.now()));
        Ok(Some(Chunk { after, data }))
    }
}

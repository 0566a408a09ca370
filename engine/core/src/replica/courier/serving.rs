//! The donor's end of a transfer.

use baton_tuning::{NodeId, ShardId};

use super::parcel::{Chunk, Partial, SnapshotAsk};
use super::{Depot, Pace, Report, TransferMessage, Transfers, Unreadable, wire_bytes};
use crate::paxos::{Holdings, Moment, Source};
use crate::units::SnapshotId;

/// A snapshot that a peer has not asked about for this many patiences is closed.
const PIN_PATIENCES: u32 = 60;

/// A peer's request, waiting its turn.
#[derive(Debug)]
pub(super) struct Order {
    shard: ShardId,
    to: NodeId,
    pace: Pace,
    goods: Goods,
}

#[derive(Debug)]
enum Goods {
    Log(Holdings<Source>),
    Snapshot(SnapshotAsk),
}

/// The snapshot that a peer is being sent. Newer ones do not restart it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pin {
    id: SnapshotId,
    used: Moment,
}

impl Order {
    pub fn log(shard: ShardId, to: NodeId, holdings: Holdings<Source>, pace: Pace) -> Self {
        Self {
            shard,
            to,
            pace,
            goods: Goods::Log(holdings),
        }
    }

    pub fn snapshot(shard: ShardId, to: NodeId, ask: SnapshotAsk) -> Self {
        Self {
            shard,
            to,
            pace: ask.pace,
            goods: Goods::Snapshot(ask),
        }
    }
}

impl Transfers {
    /// A peer that asks again keeps its place in the queue.
    pub(super) fn queue(&mut self, order: Order) {
        match self
            .orders
            .iter_mut()
            .find(|old| (old.shard, old.to) == (order.shard, order.to))
        {
            Some(old) => *old = order,
            None => self.orders.push_back(order),
        }
    }

    pub(super) fn poll_orders(&mut self, depot: &mut dyn Depot) {
        for order in std::mem::take(&mut self.orders) {
            if self.bucket.allowance(order.pace).is_some() {
                self.fill(depot, order);
            } else {
                self.orders.push_back(order);
            }
        }
        let (now, life) = (depot.now(), PIN_PATIENCES * self.patience);
        for ((shard, peer), _) in self.pins.extract_if(.., |_, pin| now - pin.used >= life) {
            depot.close_snapshot(shard, peer);
        }
    }

    fn fill(
        &mut self,
        depot: &mut dyn Depot,
        Order {
            shard,
            to,
            pace,
            goods,
        }: Order,
    ) {
        let (bytes, parcel) = match goods {
            Goods::Log(holdings) => {
                let holdings = holdings.resolve(|source| match source {
                    Source::Memory(batch) => Some(batch),
                    Source::Disk(position) => depot.read_batch(shard, position),
                });
                (wire_bytes(&holdings), TransferMessage::Log(shard, holdings))
            }
            Goods::Snapshot(ask) => match self.next_chunk(depot, shard, to, ask) {
                Ok(Some(chunk)) => (chunk.data.len(), TransferMessage::Chunk(shard, chunk)),
                outcome => {
                    self.unpin(depot, shard, to);
                    let report = match outcome {
                        Ok(_) => Report::SnapshotWanted {
                            at_least: ask.at_least,
                        },
                        Err(Unreadable) => Report::SnapshotUnreadable,
                    };
                    depot.report(shard, report);
                    (0, TransferMessage::NotYet(shard))
                }
            },
        };
        self.bucket.charge(pace, bytes);
        depot.send(to, &parcel);
    }

    /// None if there is no snapshot that reaches far enough.
    fn next_chunk(
        &mut self,
        depot: &mut dyn Depot,
        shard: ShardId,
        to: NodeId,
        ask: SnapshotAsk,
    ) -> Result<Option<Chunk>, Unreadable> {
        let resumes = |id| {
            ask.resume
                .filter(|partial| partial.id == id && partial.bytes < id.bytes)
        };
        let pinned = self.pins.get(&(shard, to)).map(|pin| pin.id);
        let after = match pinned.and_then(resumes) {
            Some(partial) => partial,
            None => match depot.open_snapshot(shard, to)? {
                Some(id) if id.slot >= ask.at_least || resumes(id).is_some() => {
                    resumes(id).unwrap_or(Partial { id, bytes: 0 })
                }
                Some(_) | None => return Ok(None),
            },
        };
        let data = depot.read_snapshot(shard, to, after.bytes, ask.most_bytes as usize)?;
        self.pins.insert(
            (shard, to),
            Pin {
                id: after.id,
                used: depot.now(),
            },
        );
        Ok(Some(Chunk { after, data }))
    }

    fn unpin(&mut self, depot: &mut dyn Depot, shard: ShardId, peer: NodeId) {
        self.pins.remove(&(shard, peer));
        depot.close_snapshot(shard, peer);
    }
}

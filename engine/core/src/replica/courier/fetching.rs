//! The receiving end of a transfer.

use baton_tuning::{NodeId, ShardId};

use super::parcel::{Chunk, Partial, SnapshotAsk};
use super::{Depot, LogAsk, Pace, Report, TransferMessage, Transfers, Want, wire_bytes};
use crate::paxos::{Holdings, Moment};
use crate::replica::State;
use crate::units::SnapshotId;

/// How often in a row a snapshot's donor may fail to answer.
const MOST_SILENCES: u32 = 3;

/// How often it may say that its snapshot is not ready, which it is asked
/// twenty times per patience.
const MOST_DELAYS: u32 = 2400;

#[derive(Debug, Default)]
pub(super) struct Fetch {
    want: Option<Want>,
    step: Step,
    silences: u32,
    delays: u32,
    /// Kept across a change of donor until the new one sends something else.
    partial: Option<Partial>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Step {
    /// The next request goes when the budget allows.
    #[default]
    Ready,
    Resting {
        until: Moment,
    },
    Asked {
        at: Moment,
    },
    Restoring,
}

impl Fetch {
    fn abandon(&mut self, depot: &mut dyn Depot, shard: ShardId) {
        if self.partial.take().is_some() {
            depot.abandon_snapshot(shard);
        }
    }

    fn give_up(&mut self, depot: &mut dyn Depot, shard: ShardId) {
        self.step = Step::Ready;
        if self.want.take().is_some() {
            depot.report(shard, Report::Unanswered);
        }
    }

    fn ask(&mut self, depot: &mut dyn Depot, shard: ShardId, want: Want, most_bytes: u32) {
        self.step = Step::Asked { at: depot.now() };
        match want {
            Want::Log { donors, span, pace } => {
                let parcel = TransferMessage::AskLog(
                    shard,
                    LogAsk {
                        span,
                        most_bytes,
                        pace,
                    },
                );
                donors.iter().for_each(|donor| depot.send(donor, &parcel));
            }
            Want::Snapshot {
                donor,
                at_least,
                pace,
            } => {
                let ask = SnapshotAsk {
                    at_least,
                    resume: self.partial,
                    most_bytes,
                    pace,
                };
                depot.send(donor, &TransferMessage::AskSnapshot(shard, ask));
            }
        }
    }

    fn awaits_snapshot_from(&self, peer: NodeId) -> bool {
        matches!(self.want, Some(Want::Snapshot { donor, .. }) if donor == peer)
            && self.step != Step::Restoring
    }
}

impl Transfers {
    pub(super) fn on_want(&mut self, depot: &mut dyn Depot, shard: ShardId, want: Option<Want>) {
        let fetch = self.fetches.entry(shard).or_default();
        (fetch.want, fetch.silences, fetch.delays) = (want, 0, 0);
        if fetch.step != Step::Restoring {
            fetch.step = Step::Ready;
        }
        if !matches!(want, Some(Want::Snapshot { .. })) {
            fetch.abandon(depot, shard);
        }
    }

    /// A connection to `peer` has opened. A request made before may be lost.
    pub fn on_connect(&mut self, peer: NodeId) {
        for fetch in self.fetches.values_mut() {
            let is_donor = fetch.want.is_some_and(|want| match want {
                Want::Log { donors, .. } => donors.contains(peer),
                Want::Snapshot { donor, .. } => donor == peer,
            });
            if is_donor && matches!(fetch.step, Step::Asked { .. }) {
                fetch.step = Step::Ready;
            }
        }
    }

    /// Whether nothing waits for the budget, or for a timeout.
    pub fn is_idle(&self) -> bool {
        self.orders.is_empty() && self.fetches.values().all(|fetch| fetch.want.is_none())
    }

    pub(super) fn poll_fetches(&mut self, depot: &mut dyn Depot) {
        let now = depot.now();
        for (&shard, fetch) in &mut self.fetches {
            let Some(want) = fetch.want else { continue };
            match fetch.step {
                Step::Resting { until } if now >= until => fetch.step = Step::Ready,
                Step::Asked { at } if now - at >= self.patience => {
                    fetch.step = Step::Ready;
                    fetch.silences += 1;
                    if matches!(want, Want::Log { .. }) || fetch.silences >= MOST_SILENCES {
                        fetch.give_up(depot, shard);
                        continue;
                    }
                }
                _ => {}
            }
            if fetch.step == Step::Ready
                && let Some(most_bytes) = self.bucket.allowance(want.pace())
            {
                fetch.ask(depot, shard, want, most_bytes);
            }
        }
    }

    fn charge_fetched(&mut self, shard: ShardId, bytes: usize) {
        let want = self.fetches.get(&shard).and_then(|fetch| fetch.want);
        self.bucket
            .charge(want.map_or(Pace::Free, Want::pace), bytes);
    }

    pub(super) fn on_log(
        &mut self,
        depot: &mut dyn Depot,
        shard: ShardId,
        from: NodeId,
        holdings: Holdings,
    ) {
        self.charge_fetched(shard, wire_bytes(&holdings));
        depot.report(shard, Report::Fetched { from, holdings });
    }

    pub(super) fn on_chunk(
        &mut self,
        depot: &mut dyn Depot,
        shard: ShardId,
        from: NodeId,
        chunk: Chunk,
    ) {
        self.charge_fetched(shard, chunk.data.len());
        let Some(fetch) = self
            .fetches
            .get_mut(&shard)
            .filter(|f| f.awaits_snapshot_from(from))
        else {
            return;
        };
        let Chunk { after, data } = chunk;
        let is_enough = matches!(fetch.want, Some(Want::Snapshot { at_least, .. }) if after.id.slot >= at_least);
        let is_new =
            after.bytes == 0 && is_enough && fetch.partial.is_none_or(|own| own.id != after.id);
        if !is_new && fetch.partial != Some(after) {
            return;
        }
        let partial = Partial {
            id: after.id,
            bytes: after.bytes + data.len() as u64,
        };
        (fetch.partial, fetch.silences, fetch.step) = (Some(partial), 0, Step::Ready);
        if !depot.receive_snapshot(shard, after.id, after.bytes, &data) {
            fetch.abandon(depot, shard);
            fetch.step = Step::Resting {
                until: depot.now() + self.patience,
            };
            return;
        }
        depot.report(
            shard,
            Report::SnapshotProgress {
                bytes: data.len() as u64,
                left: partial.id.bytes.saturating_sub(partial.bytes),
            },
        );
        if partial.bytes >= partial.id.bytes {
            (fetch.partial, fetch.step) = (None, Step::Restoring);
            depot.restore_snapshot(shard);
        }
    }

    pub(super) fn on_not_yet(&mut self, depot: &mut dyn Depot, shard: ShardId, from: NodeId) {
        if let Some(fetch) = self
            .fetches
            .get_mut(&shard)
            .filter(|f| f.awaits_snapshot_from(from))
        {
            (fetch.silences, fetch.delays) = (0, fetch.delays + 1);
            fetch.step = Step::Resting {
                until: depot.now() + self.patience / 20,
            };
            if fetch.delays >= MOST_DELAYS {
                fetch.give_up(depot, shard);
            }
        }
    }

    /// Ends [`Depot::restore_snapshot`], with the state or, if it failed, without.
    pub fn on_restored(
        &mut self,
        depot: &mut dyn Depot,
        shard: ShardId,
        restored: Option<(SnapshotId, Box<State>)>,
    ) {
        let fetch = self.fetches.entry(shard).or_default();
        match restored {
            Some((id, state)) => {
                (fetch.want, fetch.step) = (None, Step::Ready);
                depot.report(shard, Report::SnapshotReceived { id, state });
            }
            None => fetch.give_up(depot, shard),
        }
    }
}

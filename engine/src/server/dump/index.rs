//! Which record has each slot's value, and whether the log shows that value to be decided.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use baton_core::protocol::{Record, StopReason};
use baton_core::{Mark, Round, Slot};
use baton_tuning::ShardId;
use baton_wal::{Position, Replayed};
use serde::Serialize;

use crate::storage::DataDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Standing {
    Decided,
    /// It may have been decided all the same: a decision is stored with a later vote.
    Voted,
}

#[derive(Clone, Copy)]
pub(super) struct Value {
    pub slot: Slot,
    pub position: Position,
    pub standing: Standing,
}

pub(super) struct Index {
    pub shard: ShardId,
    /// Each slot's values in the order of the log, with the round of those that are votes.
    held: BTreeMap<Slot, Vec<(Round, Value)>>,
    /// The votes of each round have won below this slot.
    marks: BTreeMap<Round, Slot>,
    has_damage: bool,
}

impl Index {
    pub fn read(
        dir: &DataDir,
        shard: ShardId,
        range: &RangeInclusive<Slot>,
    ) -> anyhow::Result<Self> {
        let (mut index, mut is_known) = (Self::new(shard), true);
        baton_wal::survey(
            &dir.wal_dir(shard),
            dir.log_id(shard),
            |found| match found {
                Replayed::Record(position, bytes) => match Record::decode(bytes) {
                    Some(record) => index.add(position, &record, range),
                    None => is_known = false,
                },
                Replayed::Damage(damage) => {
                    tracing::warn!(%shard, "slots may be missing: {damage}");
                    index.has_damage = true;
                }
            },
        )?;
        anyhow::ensure!(is_known, StopReason::UnknownRecord);
        Ok(index)
    }

    fn new(shard: ShardId) -> Self {
        Self {
            shard,
            held: BTreeMap::new(),
            marks: BTreeMap::new(),
            has_damage: false,
        }
    }

    fn add(&mut self, position: Position, record: &Record, range: &RangeInclusive<Slot>) {
        let (slot, round, standing) = match record {
            Record::Vote(vote, _) => {
                self.note(vote.mark);
                (vote.slot, vote.mark.round, Standing::Voted)
            }
            Record::Learned { slot, .. } => (*slot, Round::NONE, Standing::Decided),
            Record::Mark(mark) => return self.note(*mark),
            Record::Chosen(slot, round) => return self.choose(*slot, *round),
            _ => return,
        };
        if range.contains(&slot) {
            let value = Value {
                slot,
                position,
                standing,
            };
            self.held.entry(slot).or_default().push((round, value));
        }
    }

    fn note(&mut self, mark: Mark) {
        let decided = self.marks.entry(mark.round).or_default();
        *decided = mark.decided.max(*decided);
    }

    fn choose(&mut self, slot: Slot, round: Round) {
        // The first release names no round, and means the latest vote, which damage may have taken.
        let means_latest = round == Round::NONE && !self.has_damage;
        if let Some((own, value)) = self.held.get_mut(&slot).and_then(|it| it.last_mut())
            && (means_latest || *own == round)
        {
            value.standing = Standing::Decided;
        }
    }

    /// By slot: the decided value, or else the latest vote.
    pub fn values(&self) -> impl Iterator<Item = Value> {
        let has_won = |(round, value): &&(Round, Value)| {
            value.standing == Standing::Decided
                || self.marks.get(round).is_some_and(|&end| value.slot < end)
        };
        self.held
            .values()
            .filter_map(move |values| match values.iter().find(has_won) {
                Some(&(_, value)) => Some(Value {
                    standing: Standing::Decided,
                    ..value
                }),
                None => values.last().map(|&(_, value)| value),
            })
    }
}

#[cfg(test)]
mod tests {
    use baton_core::Batch;
    use baton_core::protocol::{Accept, Order};
    use baton_tuning::NodeId;

    use super::*;

    #[test]
    fn a_vote_is_decided_only_by_a_mark_of_its_own_round() {
        let first = Round::NONE.successor(NodeId::new(1));
        let second = first.successor(NodeId::new(2));
        let vote = |round, slot, decided| {
            let (slot, decided, batch) = (Slot::new(slot), Slot::new(decided), Batch::default());
            let mark = Mark { round, decided };
            Record::Vote(Accept { mark, slot, batch }, Order::Unknown)
        };
        let records = [
            vote(first, 0, 0),
            vote(first, 1, 1),
            vote(first, 2, 1),
            vote(second, 2, 2),
            vote(second, 3, 3),
        ];
        let mut index = Index::new(ShardId::new(0));
        for (at, record) in (0..).zip(&records) {
            index.add(
                Position::from_bits(at),
                record,
                &(Slot::new(0)..=Slot::new(3)),
            );
        }
        let found = Vec::from_iter(
            index
                .values()
                .map(|it| (it.position.to_bits(), it.standing)),
        );
        let (decided, voted) = (Standing::Decided, Standing::Voted);
        assert_eq!(found, [(0, decided), (1, voted), (3, decided), (4, voted)]);
    }
}

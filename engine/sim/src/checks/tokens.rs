//! A fencing token belongs to one round, and a later round has a higher one.

use std::collections::BTreeMap;

use baton_core::{FencingToken, Round};
use baton_tuning::NodeId;

#[derive(Default)]
pub struct Tokens(BTreeMap<FencingToken, Round>);

impl Tokens {
    pub fn on_held(&mut self, node: NodeId, token: FencingToken, round: Round) {
        let first = *self.0.entry(token).or_insert(round);
        let before = self.0.range(..token).next_back().map(|it| *it.1);
        let after = self.0.range(token..).nth(1).map(|it| *it.1);
        assert!(
            (first, round.coordinator) == (round, node)
                && before.is_none_or(|it| it < round)
                && after.is_none_or(|it| round < it),
            "tokens: node {node} holds {token} in round {round}, beside {:?}",
            self.0
        );
    }

    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }
}

//! The detectors: each is an order of preference that all nodes agree on.

use baton_tuning::{Detector, NodeId, ShardId};

use crate::types::{NodeSet, Timestamp};

/// Where `node`, running since `started`, stands for `shard`. Lower is better,
/// and the lower id wins a tie.
pub(super) fn rank(
    detector: Detector,
    shard: ShardId,
    voters: NodeSet,
    node: NodeId,
    started: Timestamp,
) -> u64 {
    match detector {
        Detector::LowestId => 0,
        Detector::LongestUptime => started.as_millis(),
        Detector::Balanced => {
            let index = voters.iter().take_while(|&voter| voter != node).count();
            balanced(shard.get().into(), voters.len() as u64, index as u64)
        }
    }
}

/// Shards are dealt out to the nodes in turn. The shards of one node differ in
/// who is second, so that its failure is spread over the others.
fn balanced(shard: u64, nodes: u64, index: u64) -> u64 {
    match (index + nodes - shard % nodes) % nodes {
        0 => 0,
        after_first => 1 + (after_first - 1 + shard / nodes) % (nodes - 1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shards_per_node(shards: u64, live: &[u64]) -> Vec<usize> {
        let winner = |shard| live.iter().min_by_key(|&&index| balanced(shard, 3, index));
        let won = |index| {
            (0..shards)
                .filter(|&shard| winner(shard) == Some(index))
                .count()
        };
        live.iter().map(won).collect()
    }

    #[test]
    fn balanced_spreads_shards_over_the_live_nodes() {
        assert_eq!(shards_per_node(6, &[0, 1, 2]), [2, 2, 2]);
        for live in [[0, 1], [0, 2], [1, 2]] {
            assert_eq!(shards_per_node(6, &live), [3, 3]);
        }
    }
}

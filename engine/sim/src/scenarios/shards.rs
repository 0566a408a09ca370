//! What the shards of a node share, and what they do not.

use baton_tuning::ShardId;

use super::*;
use crate::network::Channel;

const FIRST: ShardId = ShardId::new(0);
const SECOND: ShardId = ShardId::new(1);

fn two_shards(shape: &mut Shape) {
    (shape.shards, shape.builds) = (Shards::Several(2), [Build::Latest; 7]);
}

#[test]
fn an_idle_shard_replaces_a_silent_coordinator_as_soon_as_the_first_shard_does() {
    let mut cluster = cluster_with(3, two_shards);
    cluster.run_for(ms(3000));
    assert!(cluster.seen(Seen::IdleHeartbeats) > 0);
    cluster.stop(1, Stop::PowerLoss, FOREVER);
    cluster.run_for(cluster.world.shape.settings.election.timeout + ms(15));
    assert_eq!(
        [FIRST, SECOND].map(|it| cluster.coordinator_of(it)),
        [Some(2); 2]
    );
}

#[test]
fn shards_take_turns_at_the_snapshot_writer_and_each_restarts_from_its_own() {
    let mut cluster = cluster_with(1, |shape| {
        two_shards(shape);
        eager_compaction(shape);
        shape.snapshot_time = ms(50);
    });
    for shard in [FIRST, SECOND] {
        let client = cluster.add_client_of(shard, &Options::new(vec![NodeId::new(1)]));
        cluster.commit(client, 10);
    }
    cluster.run_for(ms(300));
    assert!(cluster.seen(Seen::WaitsForSnapshotWriter) > 0);
    cluster.restart(1);
    assert_eq!(cluster.seen(Seen::SnapshotsRestored), 2);
    cluster.converge();
}

#[test]
fn a_change_of_members_is_done_only_when_the_last_shard_has_made_it() {
    let mut cluster = cluster_with(3, two_shards);
    cluster.run_for(ms(300));
    for (from, to) in [(1, 2), (1, 3), (2, 3)].map(|it| (NodeId::new(it.0), NodeId::new(it.1))) {
        (cluster.world.network).cut_channel(Channel::Shard(SECOND), from, to, FOREVER);
    }
    let disk = cluster.operator.format(NodeId::new(3));
    let order = cluster.operate().order(replace(disk), FOREVER);
    cluster.run_for(ms(40));
    let epoch = |it: &Cluster, shard| it.world.checks[shard].epochs.latest().epoch;
    assert!(epoch(&cluster, FIRST) > epoch(&cluster, SECOND) && cluster.operator.is_asking());
    cluster.heal();
    assert_eq!(cluster.verdict(order), Verdict::Done);
    assert_eq!(epoch(&cluster, FIRST), epoch(&cluster, SECOND));
}

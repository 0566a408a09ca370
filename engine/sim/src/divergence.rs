//! State machines that go wrong, and the operator who has them rebuilt.

use baton_core::protocol::{Access, Condition, Request};
use baton_core::{Input, Level};
use baton_tuning::ShardId;

use super::cluster::Cluster;
use super::machine::Answers;
use super::ms;
use super::shape::pick;

pub fn rebuild(cluster: &mut Cluster, id: u16, shard: ShardId) {
    let admin = cluster.world.new_admin();
    cluster.tell(
        id,
        shard,
        Input::ClientConnected(admin, Access::Admin(Level::LATEST)),
    );
    cluster.tell(id, shard, Input::Request(admin, Request::Rebuild));
}

/// Has the machine of a fragile node go wrong, or any replica be rebuilt.
pub fn step(cluster: &mut Cluster) {
    let fragile = Vec::from_iter(cluster.operator.fragile.iter());
    let (shard, any) = (cluster.world.any_shard(), cluster.world.any_node());
    if cluster.world.percent(25) {
        return rebuild(cluster, any.get(), shard);
    }
    let id = pick(&mut cluster.world.random, &fragile).get();
    cluster.node(id).machine.volatile.shards[shard].is_faulty = true;
}

fn answers(cluster: &mut Cluster, id: u16, shard: ShardId) -> Option<Answers> {
    let replies = cluster.node(id).peek(shard)?;
    Some(Answers::decode(cluster.world.shape.kind.answer(&replies).0))
}

/// While clients write, the operator rebuilds what is fenced. Where the alarm is raised instead,
/// the operator knows which is wrong. In the end all replicas answer alike, and none is named.
pub fn await_agreement(cluster: &mut Cluster) {
    let (shards, ids) = (cluster.world.shape.shards, 1..=cluster.world.shape.nodes);
    for node in &mut cluster.nodes {
        (node.machine.volatile.shards.iter_mut()).for_each(|it| it.is_faulty = false);
    }
    let mut next_look = cluster.world.now;
    cluster.run_until("replicas that answer alike", |it| {
        if it.world.now < next_look {
            return false;
        }
        next_look = it.world.now + ms(100);
        let mut is_done = true;
        for shard in shards.ids() {
            for id in ids.clone() {
                let Some(status) = it.node(id).replica(shard).map(|it| it.status()) else {
                    return false;
                };
                let own = answers(it, id, shard);
                let is_blamed = status.disputed.is_some() && own == Some(Answers::Wrong);
                if status.condition == Condition::Fenced || is_blamed {
                    rebuild(it, id, shard);
                }
                is_done &= status.condition == Condition::Sound && status.diverged.is_empty();
                is_done &= own == answers(it, 1, shard);
            }
        }
        is_done
    });
}

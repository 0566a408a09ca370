//! What a random run begins with: the shape that its theme needs, its clients and its watchers.

use baton_client::internal::{Options, Window};
use baton_tuning::{Budget, ShardId};
use fastrand::Rng;

use super::application::{Kind, LATEST_VERSION};
use super::client::Workload;
use super::cluster::Cluster;
use super::faults::Theme;
use super::ms;
use super::shape::{Build, Shape, pick};
use super::shards::Shards;

pub fn prepare(shape: &mut Shape, theme: Theme, random: &mut Rng) {
    match theme {
        Theme::Plain => {}
        Theme::ChangingMembers => shape.spares = (7 - shape.nodes).min(2),
        Theme::Divergence => shape.builds = [Build::Latest; 7],
        Theme::Damage(_) => {
            shape.builds = [Build::Latest; 7];
            if random.u8(..8) == 0 {
                shape.builds[random.usize(..3)] = Build::HeldBack;
            }
            shape.settings.healing.scrub_pause = ms(pick(random, &[30, 300]));
            shape.settings.healing.rejoin_cluster = Some(1);
            // Scrubbing is under the budget too, and reads whole sectors.
            shape.settings.recovery.budget = pick(
                random,
                &[Budget::BytesPerSecond(2 << 20), Budget::Unlimited],
            );
        }
    }
}

pub fn make_application(shape: &mut Shape, kind: Kind, random: &mut Rng) {
    (shape.kind, shape.builds) = (kind, [Build::Latest; 7]);
    let outdated = pick(random, &[0, 1, 1, 7]);
    shape.versions[outdated..].fill(LATEST_VERSION);
    shape.settings.limits.event_bytes = pick(random, &[1000, 4000, 1 << 20]);
}

/// One begins with the first event, and one with an event that is yet to come.
pub fn add_watchers(cluster: &mut Cluster, shard: ShardId) {
    for first in [0, cluster.world.random.u64(1..40)] {
        let mut nodes = Vec::from_iter(cluster.world.shape.ids());
        cluster.world.random.shuffle(&mut nodes);
        let options = Options {
            patience: ms(pick(&mut cluster.world.random, &[120, 250])),
            ..Options::new(nodes)
        };
        cluster.add_watcher(shard, options, first);
    }
}

pub fn add_clients(cluster: &mut Cluster, shard: ShardId, timeouts: &[u64]) {
    let world = &mut cluster.world;
    let (count, is_quiet) = match world.shape.shards {
        Shards::One(_) => (world.random.u8(2..=4), false),
        // A shard without work becomes idle, and then relies on the first to watch its peers.
        Shards::Several(_) => (world.random.u8(2..=3), world.percent(20)),
    };
    for _ in 0..count {
        let (index, workload) = add_client(cluster, shard, timeouts);
        cluster.clients[index].workload = (!is_quiet).then_some(workload);
        cluster.clients[index].poll(&mut cluster.world);
    }
}

/// Returns its index, and a workload for it. The first client of a shard only writes.
fn add_client(cluster: &mut Cluster, shard: ShardId, timeouts: &[u64]) -> (usize, Workload) {
    let mut nodes: Vec<_> = cluster.world.shape.ids().collect();
    let random = &mut cluster.world.random;
    random.shuffle(&mut nodes);
    let options = Options {
        suspicion: cluster.world.shape.settings.election.suspicion,
        follow_coordinator: random.u8(..3) == 0,
        timeout: ms(pick(random, timeouts)),
        patience: ms(pick(random, &[120, 250])),
        window: Window {
            bytes: 1 << 20,
            runs: pick(random, &[1, 4, 64]),
        },
        ..Options::new(nodes)
    };
    let workload = Workload {
        pause: ms(pick(random, &[10, 20, 40])),
        burst: pick(random, &[1, 2, 4]),
        read_percent: if cluster.clients.iter().all(|it| it.shard != shard) {
            0
        } else {
            pick(random, &[10, 40, 90])
        },
    };
    (cluster.add_client_of(shard, &options), workload)
}

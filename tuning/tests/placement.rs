//! Core placement on made-up machines.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Duration;

use baton_tuning::{Cluster, Core, NodeId, Placement, Topology};

const ALONE: &[&str] = &["db1"];
const THREE_HOSTS: &[&str] = &["db1", "db2", "db3"];
const ONE_HOST: &[&str] = &["127.0.0.1", "localhost", "127.0.0.3"];

fn cluster(hosts: &[&str], shards: u16, cores: &str) -> Cluster {
    let mut text = format!("name = 'test'\nshards = {shards}\n[cores]\n{cores}\n");
    for (id, host) in (1..).zip(hosts) {
        text += &format!("[[node]]\nid = {id}\naddress = '{host}:710{id}'\ndata = '{id}'\n");
    }
    Cluster::parse(&text, Path::new("/srv")).unwrap()
}

fn plans(cluster: &Cluster, topology: &Topology) -> Vec<Placement> {
    let plan = |id| Placement::plan(cluster, id, topology).unwrap();
    cluster.nodes.iter().map(|node| plan(node.id)).collect()
}

fn plan(shards: u16, cores: &str, topology: &Topology) -> Placement {
    plans(&cluster(ALONE, shards, cores), topology).remove(0)
}

/// The shard threads' cores, and then the recovery core.
fn cores(placement: &Placement) -> Vec<usize> {
    let shards = placement.executors.iter().map(|executor| executor.core);
    shards.chain([placement.recovery_core]).collect()
}

/// Two sockets of four cores. Even ids are on the first, and `id + 8` is the sibling of `id`.
fn two_sockets(allowed: impl IntoIterator<Item = usize>) -> Topology {
    Topology::new(allowed.into_iter().map(|id| Core::new(id, id % 8, id % 2)))
}

#[test]
fn with_cores_to_spare_nothing_is_shared() {
    let placement = plan(2, "", &Topology::flat([3, 5, 9, 11]));
    assert_eq!(cores(&placement), [3, 5, 9]);
    assert!(placement.sharing().is_empty());
}

#[test]
fn one_core_runs_everything() {
    let placement = plan(3, "", &Topology::flat([6]));
    assert_eq!(
        placement.to_string(),
        "shards 0, 1 and 2 on core 6; recovery on core 6"
    );
    assert_eq!(
        placement.sharing(),
        ["recovery shares core 6 with shards 0, 1 and 2"]
    );
}

#[test]
fn without_a_spare_core_recovery_joins_the_fewest_shards() {
    assert_eq!(
        plan(3, "", &Topology::flat(0..2)).sharing(),
        [
            "shards 0 and 2 share core 0",
            "recovery shares core 1 with shard 1"
        ]
    );
}

#[test]
fn fewer_threads_or_a_named_core_set_recovery_apart() {
    let two = Topology::flat(0..2);
    assert_eq!(cores(&plan(4, "threads = 1", &two)), [0, 1]);
    assert_eq!(cores(&plan(4, "recovery = 0", &two)), [1, 0]);
    assert_eq!(
        cores(&plan(4, "recovery = 0", &Topology::flat([0]))),
        [0, 0]
    );
}

#[test]
fn whole_physical_cores_come_before_siblings() {
    let adjacent_siblings = Topology::new((0..8).map(|id| Core::new(id, id / 2, 0)));
    assert_eq!(cores(&plan(3, "", &adjacent_siblings)), [0, 2, 4, 6]);
    assert_eq!(cores(&plan(5, "", &adjacent_siblings)), [0, 2, 4, 6, 1, 3]);
    assert_eq!(
        cores(&plan(2, "recovery = 1", &adjacent_siblings)),
        [2, 4, 1]
    );
}

#[test]
fn one_numa_node_is_filled_before_the_next() {
    assert_eq!(cores(&plan(3, "", &two_sockets(0..16))), [0, 2, 4, 6]);
    assert_eq!(cores(&plan(5, "", &two_sockets(0..16))), [0, 2, 4, 6, 1, 3]);
}

#[test]
fn the_numa_node_with_most_of_the_cpuset_is_chosen() {
    assert_eq!(
        cores(&plan(2, "", &two_sockets([0, 8, 2, 10, 3, 5, 7]))),
        [3, 5, 7]
    );
}

#[test]
fn listed_cores_are_taken_in_their_order() {
    let eight = Topology::flat(0..8);
    assert_eq!(cores(&plan(2, "shards = [5, 0, 3]", &eight)), [5, 0, 1]);
    assert_eq!(
        cores(&plan(9, "shards = [5, 0]\nrecovery = 5", &eight)),
        [5, 0, 5]
    );
}

#[test]
fn a_core_outside_the_cpuset_is_refused() {
    for (cores, key) in [("shards = [0, 2]", "shards"), ("recovery = 2", "recovery")] {
        let refusal = Placement::plan(
            &cluster(ALONE, 1, cores),
            NodeId::new(1),
            &Topology::flat(0..2),
        );
        let message = refusal.unwrap_err().to_string();
        assert!(
            message.contains(&format!("`cores.{key}` names core 2 for node 1")),
            "{message}"
        );
        assert!(message.contains("only on 0 and 1"), "{message}");
    }
    assert!(Placement::plan(&cluster(ALONE, 1, ""), NodeId::new(1), &Topology::flat([])).is_err());
}

#[test]
fn nodes_on_one_host_spread_over_it() {
    let layout = |hosts, shards, settings, topology: Topology| -> Vec<Vec<usize>> {
        plans(&cluster(hosts, shards, settings), &topology)
            .iter()
            .map(cores)
            .collect()
    };
    assert_eq!(
        layout(THREE_HOSTS, 1, "", Topology::flat(0..6)),
        [[0, 1]; 3]
    );
    assert_eq!(
        layout(ONE_HOST, 1, "", Topology::flat(0..6)),
        [[0, 3], [1, 4], [2, 5]]
    );
    assert_eq!(
        layout(ONE_HOST, 1, "", Topology::flat(0..4)),
        [[0, 3], [1, 3], [2, 3]]
    );
    assert_eq!(
        layout(ONE_HOST, 1, "", Topology::flat(0..2)),
        [[1, 0], [0, 1], [0, 1]]
    );
    assert_eq!(
        layout(ONE_HOST, 1, "", two_sockets(0..16)),
        [[0, 4], [1, 3], [2, 6]]
    );
    let listed = "shards = [4, 5, 6]\nrecovery = 0";
    assert_eq!(
        layout(ONE_HOST, 1, listed, Topology::flat(0..8)),
        [[4, 0], [5, 0], [6, 0]]
    );
}

#[test]
fn a_shard_spins_only_on_a_core_without_another_shard_thread() {
    let spin = Duration::from_micros(50);
    let placements = plans(
        &cluster(ONE_HOST, 1, "spin = '50us'"),
        &Topology::flat(0..2),
    );
    let spins: Vec<Duration> = placements.iter().map(|placement| placement.spin).collect();
    assert_eq!(spins, [spin, Duration::ZERO, Duration::ZERO]);
}

#[test]
fn on_any_machine_each_shard_runs_once_on_an_allowed_core() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..300 {
        let allowed: BTreeSet<usize> = (0..random.usize(1..20))
            .map(|_| random.usize(..16))
            .collect();
        let (shards, threads) = (random.u16(1..20), random.usize(1..20));
        let cluster = cluster(ONE_HOST, shards, &format!("threads = {threads}"));
        for placement in plans(&cluster, &two_sockets(allowed.clone())) {
            let executors = &placement.executors;
            assert_eq!(
                executors.len(),
                allowed.len().min(threads).min(shards.into())
            );
            let used: BTreeSet<usize> = cores(&placement).into_iter().collect();
            assert!(used.is_subset(&allowed));
            assert_eq!(used.len(), allowed.len().min(executors.len() + 1));
            let mut placed: Vec<_> = executors.iter().flat_map(|e| e.shards.clone()).collect();
            placed.sort();
            assert!(cluster.shard_ids().eq(placed));
        }
    }
}

#[test]
fn under_a_quota_threads_are_as_few_as_it_pays_for_and_unpinned_unless_the_file_says_otherwise() {
    let cores = || Topology::flat(0..8);
    let limited = cores().with_quota(NonZeroUsize::new(2).unwrap());
    let shape = |cores, topology: &Topology| {
        let placement = plan(4, cores, topology);
        (
            placement.executors.len(),
            placement.is_pinned,
            placement.spin.is_zero(),
        )
    };
    assert_eq!(shape("spin = '1us'", &limited), (2, false, true));
    assert_eq!(shape("pin = true\nthreads = 3", &limited), (3, true, true));
    assert_eq!(shape("shards = [4, 5, 6]", &limited), (3, true, true));
    assert_eq!(
        shape("pin = false\nspin = '1us'", &cores()),
        (4, false, false)
    );
    assert_eq!(
        shape("", &cores().with_quota(NonZeroUsize::new(8).unwrap())),
        (4, true, true)
    );
    let shown = plan(1, "", &limited).to_string();
    assert_eq!(shown, "shard 0 unpinned; recovery unpinned");
}

#[test]
fn other_threads_keep_off_the_shards_cores_if_any_is_left() {
    let spare = |shards| plan(shards, "", &Topology::flat(0..3)).spare_cores;
    assert_eq!((spare(2), spare(3)), (vec![2], vec![0, 1, 2]));
}

#[test]
fn nodes_on_one_host_divide_its_cores() {
    let placements = plans(&cluster(ONE_HOST, 16, ""), &Topology::flat(0..6));
    let executors = placements.iter().flat_map(|placement| &placement.executors);
    assert_eq!(
        Vec::from_iter(executors.map(|it| it.core)),
        [0, 1, 2, 3, 4, 5]
    );
}

//! Runs that a seed makes up.

use std::ops::Range;
use std::panic;
use std::time::{Duration, Instant};

use baton_core::Level;
use baton_core::protocol::{Change, Rank, Verdict};
use baton_tuning::{Budget, Detector, Suspicion, Validation};
use fastrand::Rng;

use super::application::Kind;
use super::checks::membership::voters;
use super::client::Workload;
use super::cluster::Cluster;
use super::coverage::{Coverage, Seen};
use super::damage::Reach;
use super::faults::{self, Faults, Theme};
use super::healing::{Outcome, await_healing};
use super::network::PacketFaults;
use super::node::Stop;
use super::operator::{self, Remount, Status};
use super::setup::{add_clients, add_watchers, make_application, prepare};
use super::shape::{Build, Shape, pick};
use super::shards::Shards;
use super::{FOREVER, divergence, ms};

/// The seeds that run with the other tests.
const QUICK_SEEDS: Range<u64> = 0..1000;

/// Runs one seed, and returns its fingerprint and what it came across.
fn run(seed: u64) -> (u64, Coverage) {
    let mut random = Rng::with_seed(seed);
    let mut shape = Shape::random(&mut random);
    let tests_the_claim = shape.nodes > 1 && random.u8(..12) == 0;
    if tests_the_claim {
        shape.settings.election.validation = Validation::Seamless;
        shape.settings.election.detector = Detector::LowestId;
        shape.settings.recovery.budget = Budget::Unlimited;
    }
    let tests_a_majority = seed % 32 == 6 && matches!(shape.nodes, 3 | 5) && !tests_the_claim;
    let theme = match seed % 14 {
        _ if tests_the_claim => Theme::Plain,
        _ if tests_a_majority => Theme::ChangingMembers,
        1 | 3 | 5 | 7 | 9 => Theme::ChangingMembers,
        _ if shape.nodes == 1 => Theme::Plain,
        0 | 11 => Theme::Damage(Reach::Minority),
        2 | 13 => Theme::Damage(Reach::Anywhere),
        4 => Theme::Divergence,
        _ => Theme::Plain,
    };
    prepare(&mut shape, theme, &mut random);
    if matches!(seed % 8, 2 | 3) && !tests_the_claim {
        shape.shards = Shards::Several(random.u16(2..=3));
    }
    match seed % 11 {
        3 => make_application(&mut shape, Kind::InMemory, &mut random),
        5 | 8 | 10 => make_application(&mut shape, Kind::OnDisk, &mut random),
        _ => {}
    }
    if matches!(seed % 13, 0 | 1 | 3 | 4 | 8 | 12) {
        shape.settings.election.suspicion = Suspicion::Adaptive;
    }
    let has_narrow_links = matches!(seed % 17, 0 | 3 | 4 | 6 | 7) && !tests_the_claim;
    let mut cluster = Cluster::new(shape, random);
    if has_narrow_links {
        let rate = pick(&mut cluster.world.random, &[10_000, 30_000, 100_000]);
        cluster.narrow_links(rate);
    }
    for shard in cluster.world.shape.shards.ids() {
        // More load than the cluster can take must not look like a lack of progress.
        let timeouts: &[u64] = if tests_the_claim || tests_a_majority {
            &[5000]
        } else {
            &[80, 400, 2000]
        };
        add_clients(&mut cluster, shard, timeouts);
        if cluster.world.shape.kind.is_named() {
            add_watchers(&mut cluster, shard);
        }
    }
    if tests_the_claim {
        serve_without_recovery(&mut cluster);
    } else if tests_a_majority {
        serve_with_unknown_members(&mut cluster);
    } else {
        inject_faults(&mut cluster, theme);
    }
    cluster.heal();
    match theme {
        Theme::Damage(reach) => {
            cluster.clients.iter_mut().for_each(|it| it.workload = None);
            run_latest_builds(&mut cluster);
            if await_healing(&mut cluster, reach) == Outcome::Stuck {
                return tally(cluster);
            }
        }
        Theme::Divergence => {
            let (pause, burst, read_percent) = (ms(40), 1, 0);
            for client in &mut cluster.clients {
                client.workload = Some(Workload {
                    pause,
                    burst,
                    read_percent,
                });
                client.poll(&mut cluster.world);
            }
            divergence::await_agreement(&mut cluster);
        }
        Theme::Plain | Theme::ChangingMembers => {}
    }
    recover(&mut cluster);
    tally(cluster)
}

fn inject_faults(cluster: &mut Cluster, theme: Theme) {
    let world = &mut cluster.world;
    if world.percent(50) {
        world.network.packet_faults = faults::packet_faults(&mut world.random);
    }
    let usual = if matches!(theme, Theme::Damage(_)) {
        800
    } else {
        500
    };
    let time = ms(if world.percent(2) { 5000 } else { usual });
    cluster.run_for(ms(30));
    Faults::new(cluster, theme).run(cluster, time);
}

/// The paper's claim: with a quorum of current replicas, clients progress
/// while the coordinator recovers nothing.
fn serve_without_recovery(cluster: &mut Cluster) {
    let acknowledged = |cluster: &Cluster| cluster.world.coverage.of(Seen::WritesAcknowledged);
    let end = |cluster: &Cluster| cluster.world.checks.first().agreement.end();
    let time = cluster.world.up_to(ms(100));
    cluster.run_for(ms(10) + time);
    cluster.stop(1, Stop::Crash, FOREVER);
    // It may have been down already, after a crash while its log opened.
    cluster.node(1).down_until = FOREVER;
    let far = end(cluster) + 3 * cluster.world.shape.window() + 3;
    cluster.run_until("writes while a node is down", |it| end(it) > far);

    cluster.node(1).machine.core_stopped_until = FOREVER;
    cluster.node(1).down_until = Duration::ZERO;
    cluster.run_until("the lagging node's return", |it| {
        it.coordinator() == Some(1)
    });
    let (before, writes) = (cluster.status(1), acknowledged(cluster));
    cluster.world.network.packet_faults = PacketFaults {
        lost: pick(&mut cluster.world.random, &[0, 2]),
        repeated: pick(&mut cluster.world.random, &[0, 10]),
        delayed: 0,
    };
    cluster.run_until("writes through a lagging coordinator", |it| {
        acknowledged(it) >= writes + 30 && it.coordinator() == Some(1)
    });
    let after = cluster.status(1);
    assert!(
        after.recovering && after.recovered_bytes == 0 && after.applied == before.applied,
        "claim: the coordinator was to recover nothing, yet went from {before:?} to {after:?}"
    );
    let writes = acknowledged(cluster) - writes;
    (cluster.world.coverage).add(Seen::WritesWithoutRecovery, writes);
}

/// Any connected majority serves: here one founder, and members that joined while it was away.
fn serve_with_unknown_members(cluster: &mut Cluster) {
    let acknowledged = |cluster: &Cluster| cluster.world.coverage.of(Seen::WritesAcknowledged);
    // Joiners need a budget above zero.
    cluster.heal();
    cluster.run_until("a first write", |it| acknowledged(it) > 0);
    let mut others = Vec::from_iter(cluster.world.shape.founders().iter());
    cluster.world.random.shuffle(&mut others);
    let absent = others.pop().expect("there are founders").get();
    cluster.stop(absent, Stop::Crash, FOREVER);
    let spares = cluster.world.shape.ids().skip(others.len() + 1);
    for (new, &id) in spares.zip(&others[..others.len() / 2]) {
        let disk = cluster.operator.format(new);
        cluster.operate().mount(disk, Duration::ZERO);
        insist(cluster, &operator::add(disk));
        cluster.run_until("the promotion", |it| {
            voters(it.world.checks.first().epochs.in_force()).any(|voter| voter == disk)
        });
        insist(cluster, &Change::Remove { id });
    }
    (others.iter()).for_each(|id| cluster.stop(id.get(), Stop::Crash, FOREVER));
    cluster.restart(absent);
    let end = cluster.world.checks.first().agreement.end();
    cluster.run_until("decisions by a majority with unknown members", |it| {
        it.world.checks.first().agreement.end() > end + 2 * it.world.shape.window()
    });
    (cluster.world.coverage).count(Seen::MajoritiesWithUnknownMembers);
}

/// Orders `change` again if it is refused, as it is while a voter seems to be out of reach.
fn insist(cluster: &mut Cluster, change: &Change) {
    let mut order = cluster.operate().order(change.clone(), FOREVER);
    cluster.run_until("a change of members", |it| {
        let status = it.operator.status(order);
        if matches!(status, Status::Ended(Verdict::Refused(_))) {
            order = it.operate().order(change.clone(), FOREVER);
        }
        status == Status::Ended(Verdict::Done)
    });
}

/// Once faults stop, each client gets a write and a read through, each change
/// and transfer gets its answer, and all replicas meet.
fn recover(cluster: &mut Cluster) {
    cluster.clients.iter_mut().for_each(|it| it.workload = None);
    // An idle shard has no new slot to show a replica what it lacks.
    if cluster.world.percent(25) {
        cluster.converge();
    }
    let mut ops = vec![[None; 2]; cluster.clients.len()];
    cluster.run_until("a write and a read for each client", |cluster| {
        let (world, mut is_done) = (&mut cluster.world, true);
        for (client, ops) in cluster.clients.iter_mut().zip(&mut ops) {
            for (is_write, op) in [true, false].into_iter().zip(ops) {
                match op.map(|op| client.ending(op)) {
                    Some(Some(Ok(_))) => continue,
                    Some(None) => {}
                    _ if is_write => *op = Some(client.write(world, 1, 0, 0)),
                    _ => *op = Some(client.read(world)),
                }
                client.poll(world);
                is_done = false;
            }
        }
        is_done
    });
    cluster.run_until("a verdict on each change", |it| !it.operator.is_asking());
    cluster.run_until("the end of each transfer", |it| !it.is_taking_over());
    cluster.converge();
    if cluster.operator.remount == Remount::Quorums {
        promote_all(cluster);
    }
    upgrade(cluster);
    cluster.run_until("every event at every watcher", |it| {
        let end = |shard| it.world.checks[shard].agreement.steps().len() as u64;
        it.watchers.iter().all(|it| it.next.0 >= end(it.shard))
    });
}

fn run_latest_builds(cluster: &mut Cluster) {
    let latest = cluster.world.shape.kind.latest_version();
    for id in cluster.world.shape.ids() {
        let version = std::mem::replace(cluster.world.shape.version(id), latest);
        if *cluster.world.shape.build(id) != Build::Latest || version != latest {
            cluster.restart_with(id.get(), Build::Latest);
        }
    }
}

/// Once every node runs the latest build, the level and the version rise.
fn upgrade(cluster: &mut Cluster) {
    run_latest_builds(cluster);
    cluster.run_until("the latest level", |it| {
        // Here a handshake can be lost, or overtaken by the end of the connection before it.
        if it.world.now.as_millis() % 200 == 0 {
            it.world.shape.ids().for_each(|id| it.world.connect(id));
        }
        let latest = (Level::LATEST, it.world.shape.kind.latest_version());
        let mut in_force = it.world.checks.iter().map(|it| it.epochs.in_force());
        in_force.all(|it| (it.level, it.version) == latest)
    });
    cluster.converge();
}

/// Members whose disks were not needed so far come back too, and all become voters.
fn promote_all(cluster: &mut Cluster) {
    cluster.operator.remount = Remount::Members;
    cluster.run_until("the promotion of every joiner", |cluster| {
        cluster.world.checks.iter().all(|checks| {
            let configuration = checks.epochs.latest();
            configuration.of_rank(Rank::Joiner).is_empty()
                && voters(configuration)
                    .all(|it| cluster.nodes.iter().any(|node| node.machine.disk.id == it))
        })
    });
    cluster.converge();
}

fn tally(cluster: Cluster) -> (u64, Coverage) {
    let mut coverage = cluster.world.coverage;
    let shards = cluster.world.shape.shards;
    let replicas =
        (cluster.nodes.iter()).flat_map(|node| shards.ids().filter_map(|it| node.replica(it)));
    for status in replicas.map(|it| it.status()) {
        coverage.add(Seen::BatchesResent, status.resent_slots);
        coverage.add(Seen::EarlySuspicions, status.early_suspicions);
        coverage.add(Seen::FalseSuspicions, status.false_suspicions);
    }
    cluster
        .world
        .checks
        .iter()
        .for_each(|it| it.tally(&mut coverage));
    (cluster.world.fingerprint, coverage)
}

/// `BATON_SIM_SEEDS`, which is one seed or a range such as `0..100000`.
fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("BATON_SIM_SEEDS").ok()?;
    let number = |text: &str| text.parse().expect("BATON_SIM_SEEDS is like 7 or 0..1000");
    Some(match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

fn run_or_explain(seed: u64) -> Option<Coverage> {
    let outcome = panic::catch_unwind(|| run(seed).1);
    let explained = outcome.inspect_err(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied());
        let cause = text.and_then(|text| text.lines().next()).unwrap_or("panic");
        println!("seed {seed} failed: {cause}");
        println!(
            "replay it, with or without the trace:\n  BATON_SIM_SEEDS={seed} BATON_SIM_TRACE=1 \
             cargo test -p baton-sim seeds -- --nocapture"
        );
    });
    explained.ok()
}

#[test]
fn seeds() {
    let (chosen, started) = (chosen_seeds(), Instant::now());
    let seeds = chosen.clone().unwrap_or(QUICK_SEEDS);
    let keeps_going = std::env::var_os("BATON_SIM_KEEP_GOING").is_some();
    let (mut total, mut failed) = (Coverage::default(), Vec::new());
    for seed in seeds.clone() {
        match run_or_explain(seed) {
            Some(coverage) => total.merge(&coverage),
            None if keeps_going => failed.push(seed),
            None => panic!("seed {seed} failed"),
        }
    }
    println!("seeds {seeds:?} in {:.1?}\n{total}", started.elapsed());
    assert_eq!(failed, [0; 0], "these seeds failed");
    if chosen.is_none() {
        assert_eq!(total.unseen(), [], "the quick seeds never got here");
    }
}

/// Four joiners share a donor's budget, which was zero during the faults.
#[test]
fn joiners_get_the_time_that_the_healed_budget_needs() {
    run(19_441);
}

/// More log than the cap piles up during each transfer of a snapshot.
#[test]
fn a_joiner_goes_on_voting_while_it_applies_what_has_waited() {
    run(25_638);
}

/// A replica on disk applies a long backlog, and syncs its store many times in one sync of its log.
#[test]
fn checkpoints_wait_for_each_other() {
    run(38_827);
}

/// A replica on disk misses a slot during each transfer of a snapshot.
#[test]
fn donors_keep_the_log_behind_a_snapshot_in_transit() {
    run(80_646);
}

/// Damage takes a member's record of the level, and leaves its summaries, which are of that level too.
#[test]
fn a_summary_closes_a_log_to_older_builds() {
    run(12_093);
}

/// These deny a vote if damaged segments are released while they still hide a slot.
#[test]
fn a_hole_outlasts_compaction() {
    [4353, 5194, 6190]
        .into_iter()
        .for_each(|seed| _ = run(seed));
}

/// These deny a vote if a node answers a peer before it has heard what that remembers.
#[test]
fn introductions_come_first() {
    [2870, 3541, 4370]
        .into_iter()
        .for_each(|seed| _ = run(seed));
}

#[test]
fn a_seed_replays_identically() {
    for seed in 0..30 {
        assert_eq!(run(seed), run(seed), "seed {seed}");
        assert_ne!(run(seed).0, run(seed + 1).0, "seed {seed}");
    }
}

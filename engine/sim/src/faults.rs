//! What goes wrong in a random run.

use std::time::Duration;

use baton_tuning::{NodeId, ShardId};

use super::churn::Churn;
use super::cluster::Cluster;
use super::coverage::Seen;
use super::damage::{Damage, Reach};
use super::network::{Channel, PacketFaults};
use super::node::Stop;
use super::shape::{Build, pick};
use super::world::CrashPoint;
use super::{divergence, ms};
use baton_core::{Input, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    Crash,
    Bounce,
    CrashAtPoint,
    PowerLossEverywhere,
    Leave,
    Pause,
    Isolate,
    Split,
    CutLink,
    /// Only one shard, or the recovery core, is cut off from one peer or from all.
    CutChannel,
    Deafen,
    Mute,
    ResetLink,
    /// A shard of the thread suspects a peer, rightly or not.
    Suspect,
    PacketFaults,
    Stand,
    Duel,
    /// A node takes over before the coordinator can notice that it is cut off.
    StandUnnoticed,
    TakeOver,
    /// The second goes to a node that has just started, and has not heard of the first.
    TwoTakeovers,
    /// A restart with any build, older or newer.
    ChangeBuild,
    StallDisk,
    FillDisk,
    DamageSnapshot,
    StopCore,
    JumpClock,
    SetWallClock,
    Congest,
    BreakClientLink,
    CloseSession,
    StallApply,
    /// The state machine meets an I/O error. Its node is restarted by a later fault, or at the end.
    FailMachine,
    /// A restart with either version of the state machine.
    ChangeVersion,
    BreakWatcherLink,
}

#[rustfmt::skip]
const FAULTS: [Fault; 30] = {
    use Fault::*;
    [
        Crash, Bounce, CrashAtPoint, PowerLossEverywhere, Leave, Pause, Isolate, Split, CutLink,
        Deafen, Mute, ResetLink, PacketFaults, Stand, Duel, StandUnnoticed, TakeOver, StallDisk, FillDisk,
        DamageSnapshot, StopCore, JumpClock, SetWallClock, Congest, BreakClientLink, CloseSession,
        TwoTakeovers, ChangeBuild, Suspect, CutChannel,
    ]
};

const APPLICATION_FAULTS: [Fault; 5] = [
    Fault::StallApply,
    Fault::FailMachine,
    Fault::ChangeVersion,
    Fault::BreakWatcherLink,
    Fault::Congest,
];

const CRASH_POINTS: [CrashPoint; 6] = [
    CrashPoint::Promised,
    CrashPoint::Activated,
    CrashPoint::Voted,
    CrashPoint::Published,
    CrashPoint::Checkpointed,
    CrashPoint::ServedChunk,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Theme {
    /// Only the faults that every run may have.
    Plain,
    ChangingMembers,
    Damage(Reach),
    Divergence,
}

/// What happens between the faults.
enum Background {
    Churn(Churn),
    Damage(Damage),
    Divergence,
}

/// Each run has a few kinds of fault only, so that those meet each other often.
pub struct Faults {
    kinds: Vec<Fault>,
    /// With the longest gap between its steps.
    background: Option<(Background, Duration)>,
    longest_gap: Duration,
}

impl Faults {
    pub fn new(cluster: &mut Cluster, theme: Theme) -> Self {
        let world = &mut cluster.world;
        let fragile = (0..world.shape.nodes / 2).map(|_| world.any_node());
        let (fragile, random) = (fragile.collect(), &mut world.random);
        let mut kinds = vec![pick(random, &[Fault::Crash, Fault::Isolate, Fault::Split])];
        kinds.extend((0..random.u8(2..12)).map(|_| pick(random, &FAULTS)));
        let longest_gap = ms(pick(random, &[20, 60, 60, 150]));
        let gap = ms(pick(random, &[60, 150, 400]));
        let has_victims = matches!(theme, Theme::Damage(_) | Theme::Divergence);
        if has_victims || kinds.contains(&Fault::DamageSnapshot) {
            cluster.operator.fragile = fragile;
        }
        // Older builds know nothing of either, nor of applications.
        let is_named = world.shape.kind.is_named();
        kinds.retain(|&kind| !(has_victims || is_named) || kind != Fault::ChangeBuild);
        if is_named {
            kinds.extend((0..random.u8(1..5)).map(|_| pick(random, &APPLICATION_FAULTS)));
        }
        let background = match theme {
            Theme::Plain => None,
            Theme::ChangingMembers => {
                let churn = Churn::new(cluster);
                let gap = churn.longest_gap;
                Some((Background::Churn(churn), gap))
            }
            Theme::Damage(reach) => Some((Background::Damage(Damage::new(reach)), gap / 2)),
            Theme::Divergence => Some((Background::Divergence, gap)),
        };
        Self {
            kinds,
            background,
            longest_gap,
        }
    }

    pub fn run(&mut self, cluster: &mut Cluster, time: Duration) {
        let end = cluster.world.now + time;
        while cluster.world.now < end {
            let gap = cluster.world.up_to(self.longest_gap);
            self.pass(cluster, gap);
            let fault = pick(&mut cluster.world.random, &self.kinds);
            self.inject(cluster, fault);
        }
    }

    fn pass(&mut self, cluster: &mut Cluster, mut time: Duration) {
        while let Some((background, longest_gap)) = &mut self.background
            && let gap = cluster.world.up_to(*longest_gap)
            && gap < time
        {
            cluster.run_for(gap);
            time -= gap;
            match background {
                Background::Churn(churn) => {
                    let shard = cluster.world.any_shard();
                    let victim = NodeId::new(victim(cluster, shard));
                    churn.step(cluster, victim);
                }
                Background::Damage(damage) => damage.step(cluster),
                Background::Divergence => divergence::step(cluster),
            }
        }
        cluster.run_for(time);
    }

    fn inject(&self, cluster: &mut Cluster, fault: Fault) {
        let shard = cluster.world.any_shard();
        let (id, other) = (victim(cluster, shard), cluster.world.any_node());
        let world = &mut cluster.world;
        let longest = ms(pick(&mut world.random, &[10, 100, 300]));
        let time = world.up_to(longest);
        let (until, all) = (world.now + time, 1..=world.shape.machines());
        let (client, coin) = (
            world.random.usize(..cluster.clients.len()),
            world.percent(50),
        );
        let stop = if coin { Stop::Crash } else { Stop::PowerLoss };
        trace!(
            world,
            "fault: {fault:?} at node {id}, shard {shard}, for {time:?}"
        );
        world.coverage.count(Seen::Faults);
        match fault {
            Fault::Crash => cluster.stop(id, stop, time),
            Fault::Bounce => {
                cluster.stop(id, stop, time);
                cluster.nodes[usize::from(id) - 1].start(&mut cluster.world);
            }
            Fault::CrashAtPoint => world.crash_at = Some(pick(&mut world.random, &CRASH_POINTS)),
            Fault::PowerLossEverywhere => all.for_each(|id| {
                let downtime = cluster.world.up_to(time / 4);
                cluster.stop(id, Stop::PowerLoss, downtime);
            }),
            Fault::Leave => cluster.tell_all(id, || Input::Leave),
            Fault::Pause => cluster.node(id).paused_until = until,
            Fault::Isolate => cluster.isolate(id, time),
            Fault::Split => {
                let sides = world.random.u8(..);
                for (one, other) in all.clone().flat_map(|a| (1..a).map(move |b| (a, b))) {
                    if (sides >> one ^ sides >> other) & 1 == 1 {
                        cluster.cut(one, other, time);
                    }
                }
            }
            Fault::CutLink if coin => cluster.cut(id, other.get(), time),
            Fault::CutLink => cluster.cut_one_way(id, other.get(), time),
            Fault::CutChannel => {
                let channel = if world.percent(25) {
                    Channel::Recovery
                } else {
                    Channel::Shard(shard)
                };
                let node = NodeId::new(id);
                for peer in world.shape.ids().filter(|&peer| coin || peer == other) {
                    world.network.cut_channel(channel, node, peer, until);
                    world.network.cut_channel(channel, peer, node, until);
                }
                world.coverage.count(Seen::ChannelsCut);
            }
            Fault::Deafen => all.for_each(|from| cluster.cut_one_way(from, id, time)),
            Fault::Mute => all.for_each(|to| cluster.cut_one_way(id, to, time)),
            Fault::ResetLink if other.get() == id => {}
            Fault::ResetLink => {
                let node = NodeId::new(id);
                for shard in world.shape.shards.ids().filter(|&it| coin || it == shard) {
                    for (end, peer) in [(node, other), (other, node)] {
                        let level = cluster.world.level_of(peer);
                        cluster.tell(end.get(), shard, Input::Disconnected(peer));
                        cluster.tell(end.get(), shard, Input::Connected(peer, level));
                    }
                }
            }
            Fault::Suspect => cluster.tell_all(id, || Input::Suspected(other)),
            Fault::PacketFaults => world.network.packet_faults = packet_faults(&mut world.random),
            Fault::Stand => cluster.tell(other.get(), shard, Input::Stand),
            Fault::Duel => {
                for _ in 0..4 {
                    let (id, gap) = (cluster.world.any_node(), cluster.world.up_to(ms(8)));
                    cluster.tell(id.get(), shard, Input::Stand);
                    cluster.run_for(gap);
                }
            }
            Fault::StandUnnoticed => {
                let coordinator = cluster.coordinator_of(shard).unwrap_or(id);
                cluster.isolate(coordinator, time + ms(30));
                cluster.tell(other.get(), shard, Input::Stand);
            }
            Fault::TakeOver => cluster.take_over_shard(other.get(), shard),
            Fault::TwoTakeovers => {
                cluster.take_over_shard(id, shard);
                cluster.run_for(ms(20));
                cluster.cut(id, other.get(), time + ms(20));
                cluster.restart(other.get());
                cluster.run_for(ms(10));
                cluster.take_over_shard(other.get(), shard);
            }
            Fault::ChangeBuild => {
                let build = pick(
                    &mut world.random,
                    &[Build::Older, Build::HeldBack, Build::Latest, Build::Latest],
                );
                (world.coverage).add(Seen::Downgrades, (build == Build::Older).into());
                cluster.restart_with(id, build);
            }
            Fault::StallDisk => cluster.node(id).machine.disk.stalled_until = until,
            Fault::FillDisk => cluster.node(id).machine.disk.full_until = until,
            Fault::DamageSnapshot => {
                for id in cluster.operator.fragile.iter() {
                    let disk = &mut cluster.node(id.get()).machine.disk;
                    disk.stores[shard].damage_snapshot();
                    disk.rotten_until = until + time;
                    if coin {
                        cluster.stop(id.get(), stop, time / 4);
                    }
                }
            }
            Fault::StopCore => cluster.node(id).machine.core_stopped_until = until,
            Fault::JumpClock => cluster.node(id).machine.clock_lead += 4 * time,
            Fault::SetWallClock => {
                let most = pick(&mut world.random, &[0, 100, 5000, 1 << 36]);
                let error = world.random.i64(-most..=most);
                cluster.node(id).machine.clock_error = error;
            }
            Fault::Congest => cluster.node(id).machine.congested_until = until,
            Fault::BreakClientLink => cluster.clients[client].break_link(world),
            Fault::CloseSession => cluster.clients[client].close_session(world),
            Fault::StallApply => cluster.node(id).machine.apply_stalled_until = until,
            Fault::FailMachine => {
                cluster.node(id).machine.volatile.shards[shard].is_error_due = true
            }
            Fault::ChangeVersion => {
                let version = pick(&mut world.random, &[1, 2, 2, 2]);
                *world.shape.version(NodeId::new(id)) = Version(version);
                cluster.restart(id);
            }
            Fault::BreakWatcherLink => {
                let watcher = world.random.usize(..cluster.watchers.len());
                cluster.watchers[watcher].break_link(world);
            }
        }
    }
}

pub fn packet_faults(random: &mut fastrand::Rng) -> PacketFaults {
    PacketFaults {
        lost: pick(random, &[0, 0, 2, 10, 25]),
        repeated: pick(random, &[0, 0, 5, 20]),
        delayed: pick(random, &[0, 2, 10, 30]),
    }
}

/// Any node, and the coordinator more often than the others.
fn victim(cluster: &mut Cluster, shard: ShardId) -> u16 {
    let (any, aims) = (cluster.world.any_node(), cluster.world.percent(30));
    let status = cluster.node(any.get()).replica(shard).map(|it| it.status());
    let coordinator = status.and_then(|status| status.coordinator);
    coordinator.filter(|_| aims).unwrap_or(any).get()
}

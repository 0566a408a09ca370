//! Faults that take from a disk what it had stored.
//!
//! A fault is left out if nothing could tell of it: that is, if it takes the end of a log without a
//! trace, and some other member does not remember that end.

use std::collections::BTreeMap;

use baton_core::Level;
use baton_tuning::{NodeId, ShardId};
use baton_wal::simulation::{Fault, SECTOR};

use super::application::Kind;
use super::checks::membership::members;
use super::cluster::Cluster;
use super::coverage::Seen;
use super::disk::DiskId;
use super::machine_store::MachineStore;
use super::ms;
use super::node::Stop;
use super::shape::pick;
use super::store::Files;
use super::survey::Survey;

/// Which disks a run's faults may strike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// The operator's fragile nodes, in any way. The others are a quorum, so all must heal.
    Minority,
    /// Any, which may leave too little to heal from.
    Anywhere,
}

/// One fault, which can be tried on a copy first.
enum Strike<'a> {
    File(String, Fault),
    LoseSnapshot,
    LoseStore,
    Wipe,
    RollBack(&'a Files, Part),
}

enum Part {
    Directory,
    Log,
    Snapshot,
    File(String),
    Sector(String, usize),
}

impl Strike<'_> {
    fn apply(
        &self,
        Files {
            volume,
            snapshot,
            state,
        }: &mut Files,
    ) {
        match self {
            Self::File(name, fault) => volume.inject(name, fault.clone()),
            Self::LoseSnapshot => snapshot.iter_mut().for_each(|it| it.damaged = true),
            Self::LoseStore => *state = MachineStore::default(),
            Self::Wipe => volume.wipe(),
            Self::RollBack(copy, part) => {
                match part {
                    Part::Directory | Part::Log => volume.roll_back_to(&copy.volume),
                    Part::File(name) => volume.roll_back_file(&copy.volume, name),
                    Part::Sector(name, sector) => {
                        volume.roll_back_sector(&copy.volume, name, *sector)
                    }
                    Part::Snapshot => {}
                }
                if let Part::Directory | Part::Snapshot = part {
                    snapshot.clone_from(&copy.snapshot);
                    *state = copy.state.copy();
                }
            }
        }
    }
}

pub struct Damage {
    reach: Reach,
    copies: BTreeMap<(DiskId, ShardId), Files>,
    /// Disks that have been swapped for empty ones, and may turn up again.
    swapped: Vec<DiskId>,
}

impl Damage {
    pub fn new(reach: Reach) -> Self {
        Self {
            reach,
            copies: BTreeMap::new(),
            swapped: Vec::new(),
        }
    }

    /// Does one thing to one disk.
    pub fn step(&mut self, cluster: &mut Cluster) {
        let (world, fragile) = (
            &mut cluster.world,
            Vec::from_iter(cluster.operator.fragile.iter()),
        );
        let node = match self.reach {
            Reach::Minority => pick(&mut world.random, &fragile),
            Reach::Anywhere => world.any_node(),
        };
        let (shard, downtime) = (world.any_shard(), world.up_to(ms(40)));
        let stop = pick(
            &mut world.random,
            &[Stop::Clean, Stop::Crash, Stop::PowerLoss],
        );
        let (choice, coin) = (world.random.u8(..16), world.percent(50));
        let disk = cluster.node(node.get()).machine.disk.id;
        if cluster
            .world
            .checks
            .iter()
            .any(|it| it.losses.is_witness(disk))
        {
            return;
        }
        if choice == 0 && self.reach == Reach::Minority {
            return self.swap_disk(cluster, disk);
        }
        let files = &cluster.nodes[usize::from(node.get()) - 1]
            .machine
            .disk
            .stores[shard]
            .files;
        if !self.copies.contains_key(&(disk, shard)) || choice == 1 {
            self.copies.insert((disk, shard), files.copy());
        }
        let is_on_disk = cluster.world.shape.kind == Kind::OnDisk;
        let (random, copy) = (&mut cluster.world.random, &self.copies[&(disk, shard)]);
        let mut names = files.volume.files();
        names.retain(|(name, used)| *used > 0 && !name.ends_with(".spare"));
        let mut place = || {
            let (name, used) = names.get(random.usize(..names.len().max(1)))?;
            Some((name.clone(), random.usize(..*used)))
        };
        let (Some((name, offset)), Some((from_file, from))) = (place(), place()) else {
            return;
        };
        let (sector, from_sector) = (offset / SECTOR, from / SECTOR);
        let is_gentle = self.reach == Reach::Anywhere && random.u8(..4) > 0;
        let strike = match choice {
            2 if is_on_disk && coin => Strike::LoseStore,
            2 => Strike::LoseSnapshot,
            3 | 4 => Strike::File(name, Fault::Zero { sector }),
            5 => Strike::File(
                name,
                pick(
                    random,
                    &[Fault::Garble { sector }, Fault::Unreadable { sector }].each_ref(),
                )
                .clone(),
            ),
            6 => Strike::File(
                name,
                Fault::Misdirect {
                    sector,
                    from_file,
                    from_sector,
                },
            ),
            7 => Strike::RollBack(copy, Part::Sector(name, sector)),
            8 if !is_gentle => Strike::File(name, Fault::Truncate { len: offset }),
            9 if !is_gentle => Strike::File(name, Fault::Delete),
            10 if !is_gentle => Strike::RollBack(copy, Part::File(name)),
            11 if !is_gentle => {
                Strike::RollBack(copy, if coin { Part::Log } else { Part::Snapshot })
            }
            12 | 13 if !is_gentle => Strike::RollBack(copy, Part::Directory),
            14 if !is_gentle && coin => Strike::Wipe,
            // Most of a sector is padding.
            _ => Strike::File(
                name,
                Fault::FlipBit {
                    offset: sector * SECTOR + offset % 160,
                    bit: random.u8(..8),
                },
            ),
        };
        let is_wiped = matches!(strike, Strike::Wipe);
        if is_wiped || matches!(strike, Strike::RollBack(..) | Strike::LoseStore) || random.bool() {
            cluster.stop(node.get(), stop, downtime);
        }
        if strike_if_detectable(cluster, disk, shard, &strike) && is_wiped {
            // Its segments' numbers begin again.
            self.copies.remove(&(disk, shard));
        }
    }

    /// The machine starts with an empty disk, or with one that it has had before.
    fn swap_disk(&mut self, cluster: &mut Cluster, old: DiskId) {
        let world = &mut cluster.world;
        if !world
            .checks
            .iter()
            .all(|it| it.epochs.in_force().level == Level::LATEST)
        {
            return;
        }
        let earlier = self.swapped.iter().rfind(|it| it.node == old.node).copied();
        let (earlier, downtime) = (earlier.filter(|_| world.percent(50)), world.up_to(ms(40)));
        let new = earlier.unwrap_or_else(|| empty_disk(cluster, old.node));
        self.swapped.push(old);
        cluster.operate().mount(new, downtime);
    }
}

/// A crash may keep it from knowing that it has been admitted, and so have it ask again.
pub fn empty_disk(cluster: &mut Cluster, node: NodeId) -> DiskId {
    let disk = cluster.operator.format(node);
    (cluster.world.checks.iter_mut()).for_each(|it| it.losses.on_fault(disk));
    disk
}

fn strike_if_detectable(
    cluster: &mut Cluster,
    disk: DiskId,
    shard: ShardId,
    strike: &Strike<'_>,
) -> bool {
    let store = &cluster.node(disk.node.get()).machine.disk.stores[shard];
    let (mut trial, synced) = (store.files.copy(), store.synced);
    strike.apply(&mut trial);
    let after = Survey::of(&trial);
    // A copy may end in records that have the positions of later ones.
    let is_whole = matches!(strike, Strike::RollBack(_, Part::Directory | Part::Log));
    let is_silent = !after.is_tail_a_hole && (is_whole || after.last < synced);
    let is_unaware = is_silent || cluster.world.checks[shard].losses.is_unaware(disk);
    let is_running = cluster.world.running.contains_key(&disk.node);
    if is_unaware && (is_running || !is_remembered(cluster, disk, shard, &after)) {
        return false;
    }
    trace!(
        cluster.world,
        "{disk} shard {shard} is damaged, silently: {is_silent}"
    );
    let losses = &mut cluster.world.checks[shard].losses;
    losses.on_fault(disk);
    if is_silent {
        losses.on_rollback(disk);
    }
    (cluster.world.coverage).count(if is_silent {
        Seen::Rollbacks
    } else {
        Seen::FilesDamaged
    });
    strike.apply(&mut cluster.node(disk.node.get()).machine.disk.stores[shard].files);
    true
}

/// Whether every other member has stored more of `disk` than is `left` of it.
fn is_remembered(cluster: &Cluster, disk: DiskId, shard: ShardId, left: &Survey) -> bool {
    let configuration = cluster.world.checks[shard].epochs.latest();
    let admitted = configuration.admission(disk.node, disk.identity());
    let remembers = |witness: DiskId| {
        let mounted = &cluster.nodes[usize::from(witness.node.get()) - 1]
            .machine
            .disk;
        let sightings = Survey::of(&mounted.stores[shard].files).history.sightings;
        mounted.id == witness
            && sightings.iter().any(|(node, it)| {
                let is_recent = admitted.is_none_or(|admitted| it.epoch >= admitted.epoch);
                (*node, it.disk) == (disk.node, disk.identity()) && is_recent && left.lacks(it)
            })
    };
    members(configuration)
        .filter(|it| it.node != disk.node)
        .all(remembers)
}

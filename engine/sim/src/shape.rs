//! What a simulated cluster is made of.

use std::sync::LazyLock;
use std::time::Duration;

use baton_tuning::{Budget, Detector, NodeId, Profile, Settings, ShardId, Suspicion, Validation};
use fastrand::Rng;

use super::application::Kind;
use super::shards::Shards;
use super::{ms, us};
use baton_core::{Level, NodeSet, SessionLimits, Version};

/// No run of commands is longer, in bytes.
pub const MOST_RUN_BYTES: usize = 1000;

/// What a small slot weighs on disk.
pub const SLOT_BYTES: u64 = 4096;

/// What a machine runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Build {
    /// It supports only the first level.
    Older,
    /// The latest, with a cluster file that allows only the first level.
    HeldBack,
    Latest,
}

impl Build {
    pub const ALL: [Self; 3] = [Self::Older, Self::HeldBack, Self::Latest];

    pub fn max_level(self) -> Level {
        if self == Self::Latest {
            Level::LATEST
        } else {
            Level::FIRST
        }
    }
}

#[derive(Clone, Debug)]
pub struct Shape {
    /// The founders, whose ids start at 1.
    pub nodes: u16,
    /// Machines with the next ids, which are off until they are added.
    pub spares: u16,
    /// What each machine runs, by id from 1.
    pub builds: [Build; 7],
    pub kind: Kind,
    /// The state machine's version in each of those builds.
    pub versions: [Version; 7],
    /// Whether each machine's replica may become idle, if there is one shard.
    pub may_idle: [bool; 7],
    /// By how much each machine multiplies the heartbeat interval and the election timeout.
    pub slowness: [u32; 7],
    pub shards: Shards,
    pub settings: Settings,
    pub sessions: SessionLimits,
    /// Whether every delay is exactly its usual length.
    pub steady: bool,
    pub latency: Duration,
    pub sync_time: Duration,
    pub snapshot_time: Duration,
    /// What a replica is told that each slot took to apply. The clock moves, by a tenth of it, only
    /// for a machine on a thread of its own.
    pub apply_time: Duration,
    /// Whether messages go through their wire format, which is slow.
    pub encodes: bool,
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Shape {
    /// A cluster in which only what a script does goes wrong. Node 1 coordinates.
    pub fn steady(nodes: u16) -> Self {
        static LAPTOP: LazyLock<Settings> = LazyLock::new(|| Profile::Laptop.settings());
        let mut settings = LAPTOP.clone();
        settings.election.detector = Detector::LowestId;
        settings.election.heartbeat = ms(20);
        settings.election.timeout = ms(60);
        settings.election.suspicion = Suspicion::Fixed;
        settings.election.disk_stall = ms(100);
        settings.batching.window = 4;
        settings.log.segment_bytes = 2 * SLOT_BYTES;
        Self {
            nodes,
            spares: 0,
            builds: [Build::HeldBack; 7],
            kind: Kind::Plain,
            versions: [Version::FIRST; 7],
            may_idle: [false; 7],
            slowness: [1; 7],
            shards: Shards::One(ShardId::new(0)),
            settings,
            sessions: SessionLimits::default(),
            steady: true,
            latency: us(100),
            sync_time: us(300),
            snapshot_time: ms(2),
            apply_time: Duration::ZERO,
            encodes: true,
        }
    }

    pub fn random(random: &mut Rng) -> Self {
        let nodes = pick(random, &[1, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 5, 5, 5, 7]);
        Self {
            nodes,
            spares: 0,
            builds: match random.bool() {
                true => [Build::Latest; 7],
                false => std::array::from_fn(|_| pick(random, &Build::ALL)),
            },
            kind: Kind::Plain,
            versions: [Version::FIRST; 7],
            may_idle: std::array::from_fn(|_| random.u8(..4) > 0),
            slowness: [1; 7],
            shards: Shards::One(ShardId::new(random.u16(..16))),
            settings: random_settings(random),
            sessions: SessionLimits {
                sessions: pick(random, &[2, 3, 64, 64]),
                session_reply_bytes: pick(random, &[0, 200, 1 << 20, 1 << 20]),
                reply_bytes: pick(random, &[400, 1 << 20, 1 << 20]),
            },
            steady: false,
            latency: us(pick(random, &[50, 500, 2000])),
            sync_time: us(pick(random, &[100, 1000, 5000])),
            snapshot_time: ms(pick(random, &[1, 10, 40])),
            apply_time: ms(pick(random, &[0, 0, 1, 5])),
            encodes: random.u8(..32) == 0,
        }
    }

    pub fn machines(&self) -> u16 {
        self.nodes + self.spares
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (1..=self.machines()).map(NodeId::new)
    }

    pub fn founders(&self) -> NodeSet {
        self.ids().take(self.nodes.into()).collect()
    }

    /// The nodes of a machine's cluster file, which is never edited: the founders and, on a spare,
    /// the spares up to itself.
    pub fn listed_at(&self, node: NodeId) -> NodeSet {
        self.ids().take(self.nodes.max(node.get()).into()).collect()
    }

    pub fn build(&mut self, node: NodeId) -> &mut Build {
        &mut self.builds[usize::from(node.get()) - 1]
    }

    pub fn version(&mut self, node: NodeId) -> &mut Version {
        &mut self.versions[usize::from(node.get()) - 1]
    }

    /// Of several shards, the first watches the peers for the others.
    pub fn may_idle(&self, node: NodeId, shard: ShardId) -> bool {
        match self.shards {
            Shards::One(_) => self.may_idle[usize::from(node.get()) - 1],
            Shards::Several(_) => shard != self.shards.first(),
        }
    }

    /// The budget once faults have ended. One of zero counts as a fault.
    pub fn healed_budget(&self) -> Budget {
        match self.settings.recovery.budget {
            Budget::BytesPerSecond(0) => Budget::BytesPerSecond(50_000),
            budget => budget,
        }
    }

    pub fn window(&self) -> u64 {
        self.settings.batching.window.into()
    }
}

fn random_settings(random: &mut Rng) -> Settings {
    let mut settings = Shape::steady(1).settings;
    let election = &mut settings.election;
    election.detector = pick(random, &Detector::ALL);
    if random.u8(..4) == 0 {
        election.validation = Validation::Original;
    }
    election.heartbeat = ms(pick(random, &[20, 30]));
    election.timeout = election.heartbeat * random.u32(2..=3) + ms(10);
    election.disk_stall = ms(pick(random, &[40, 150]));

    let batching = &mut settings.batching;
    batching.window = pick(random, &[1, 2, 2, 3, 4, 8, 32]);
    batching.pipeline = random.u32(1..=batching.window);
    batching.batch_bytes = pick(random, &[1, 1, 300, 2000]);
    batching.window_bytes = batching.batch_bytes.max(pick(random, &[200, 2000, 2000]));

    let log = &mut settings.log;
    log.cache_bytes = (batching.window_bytes).max(pick(random, &[500, 2000, 64_000]));
    log.snapshot_bytes = SLOT_BYTES * pick(random, &[2, 6, 6, 20, 10_000]);
    log.segment_bytes = SLOT_BYTES * pick(random, &[3, 8, 8, 64]);
    log.retain_bytes = SLOT_BYTES * pick(random, &[0, 0, 4, 30]);

    settings.recovery.budget = match pick(random, &[0, 10_000, 100_000, u64::MAX]) {
        u64::MAX => Budget::Unlimited,
        rate => Budget::BytesPerSecond(rate),
    };
    settings.recovery.waiting_log_bytes = SLOT_BYTES * pick(random, &[16, 1 << 20]);
    settings.healing.scrub_pause = ms(pick(random, &[300, 10_000, 10_000]));
    settings.limits.in_flight_bytes = pick(random, &[300, 2000, 1 << 20]);
    settings
}

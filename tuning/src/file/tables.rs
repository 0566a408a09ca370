//! The tables of settings: their ranges, and how they must relate to each other.

use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use bytesize::{GIB, KIB, MIB, PIB, TIB};

use super::document::{Field, Table};
use super::keys;
use crate::host::MAX_CORE;
use crate::{
    Batching, ConfigError, Cores, Election, Healing, Limits, Log, Recovery, Settings, ShardId,
    Skip, Suspicion, Upgrade,
};

pub(super) const MAX_SHARDS: u16 = 256;
const MILLISECOND: Duration = Duration::from_millis(1);
const MINUTE: Duration = Duration::from_mins(1);
const HOUR: Duration = Duration::from_hours(1);
/// Direct I/O moves whole blocks.
const BLOCK: u64 = 4 * KIB;

/// A table of a profile, under the tables that override it. A profile is complete, so its keys are
/// the only ones that exist.
#[derive(Clone)]
pub(super) struct Layers<'a> {
    profile: Table<'a>,
    /// Later ones win.
    overrides: Vec<Table<'a>>,
}

impl<'a> Layers<'a> {
    pub fn new(profile: Table<'a>) -> Self {
        Self {
            profile,
            overrides: Vec::new(),
        }
    }

    pub fn under(mut self, table: Table<'a>) -> Self {
        self.overrides.push(table);
        self
    }

    /// Like `under`, for a table that may be absent, and must hold only the profile's keys.
    pub fn under_checked(self, field: Option<Field<'a>>) -> Result<Self, ConfigError> {
        let Some(field) = field else { return Ok(self) };
        let table = field.table()?;
        table.allow_only(&self.profile.keys().collect::<Vec<_>>())?;
        Ok(self.under(table))
    }

    pub fn table(&self, name: &str) -> Result<Self, ConfigError> {
        let profile = Self::new(self.profile.require(name)?.table()?);
        let mut overrides = self.overrides.iter().map(|table| table.get(name));
        overrides.try_fold(profile, Self::under_checked)
    }

    /// A table that no profile has, since the first release refuses a file that names it.
    fn file_only(&self, name: &str, keys: &[&str]) -> Result<Option<Table<'a>>, ConfigError> {
        let Some(field) = self.overrides.last().and_then(|file| file.get(name)) else {
            return Ok(None);
        };
        let table = field.table()?;
        table.allow_only(keys).map(|()| Some(table))
    }

    fn overridden(&self, key: &str) -> Option<Field<'a>> {
        self.overrides.iter().rev().find_map(|table| table.get(key))
    }

    fn get(&self, key: &str) -> Result<Field<'a>, ConfigError> {
        (self.overridden(key)).map_or_else(|| self.profile.require(key), Ok)
    }

    /// The setting with this dotted name.
    fn find(&self, name: &str) -> Result<Field<'a>, ConfigError> {
        match name.split_once('.') {
            Some((table, rest)) => self.table(table)?.find(rest),
            None => self.get(name),
        }
    }
}

pub(super) fn settings(root: &Layers, shards: u16) -> Result<Settings, ConfigError> {
    let settings = Settings {
        election: election(&root.table("election")?)?,
        batching: batching(&root.table("batching")?)?,
        log: log(&root.table("log")?)?,
        recovery: recovery(&root.table("recovery")?)?,
        limits: limits(&root.table("limits")?)?,
        cores: cores(&root.table("cores")?)?,
        upgrade: upgrade(root)?,
        healing: healing(root)?,
        skips: skips(root, shards)?,
    };
    check_relations(&settings, root)?;
    Ok(settings)
}

fn election(table: &Layers) -> Result<Election, ConfigError> {
    let is_set = |key| table.overridden(key).is_some();
    // Whoever has chosen the timings means them.
    let is_fixed = (is_set("heartbeat") || is_set("timeout")) && !is_set("suspicion");
    Ok(Election {
        detector: table.get("detector")?.parse()?,
        validation: table.get("validation")?.parse()?,
        heartbeat: table.get("heartbeat")?.duration(MILLISECOND..=MINUTE)?,
        timeout: table.get("timeout")?.duration(2 * MILLISECOND..=HOUR)?,
        suspicion: match is_fixed {
            true => Suspicion::Fixed,
            false => table.get("suspicion")?.parse()?,
        },
        disk_stall: table.get("disk_stall")?.duration(MILLISECOND..=HOUR)?,
    })
}

fn batching(table: &Layers) -> Result<Batching, ConfigError> {
    Ok(Batching {
        batch_bytes: table.get("batch_bytes")?.size(1..=2 * MIB)?,
        pipeline: table.get("pipeline")?.integer(1..=1024)?,
        window: table.get("window")?.integer(1..=1024)?,
        window_bytes: table.get("window_bytes")?.size(1..=2 * GIB)?,
    })
}

fn log(table: &Layers) -> Result<Log, ConfigError> {
    let segment_bytes: u64 = table.get("segment_bytes")?.size(64 * KIB..=GIB)?;
    Ok(Log {
        segment_bytes: segment_bytes.next_multiple_of(BLOCK),
        cache_bytes: table.get("cache_bytes")?.size(1..=TIB)?,
        snapshot_bytes: table.get("snapshot_bytes")?.size(KIB..=PIB)?,
        retain_bytes: table.get("retain_bytes")?.size(0..=PIB)?,
    })
}

fn recovery(table: &Layers) -> Result<Recovery, ConfigError> {
    Ok(Recovery {
        budget: table.get("budget")?.parse()?,
        waiting_log_bytes: table.get("waiting_log_bytes")?.size(64 * KIB..=PIB)?,
        nice: table.get("nice")?.integer(1..=19)?,
    })
}

fn limits(table: &Layers) -> Result<Limits, ConfigError> {
    Ok(Limits {
        connections: table.get("connections")?.integer(1..=1_000_000)?,
        in_flight_bytes: table.get("in_flight_bytes")?.size(KIB..=TIB)?,
        peer_queue_bytes: table.get("peer_queue_bytes")?.size(KIB..=TIB)?,
        table_bytes: quota(&table.get("table_bytes")?)?,
        event_bytes: table.get("event_bytes")?.size(KIB..=GIB)?,
    })
}

fn quota(field: &Field) -> Result<Option<u64>, ConfigError> {
    match field.as_str() {
        Some(text) if text.trim().eq_ignore_ascii_case("unlimited") => Ok(None),
        _ => field.size(KIB..=PIB).map(Some),
    }
}

pub(super) fn cores(table: &Layers) -> Result<Cores, ConfigError> {
    let (most_threads, longest_spin) = (usize::from(MAX_SHARDS), 100 * MILLISECOND);
    Ok(Cores {
        shards: unless_auto(&table.get("shards")?, core_list)?,
        recovery: unless_auto(&table.get("recovery")?, |core| core.integer(0..=MAX_CORE))?,
        threads: unless_auto(&table.get("threads")?, |n| n.integer(1..=most_threads))?,
        pin: unless_auto(&table.get("pin")?, |pin| pin.boolean())?,
        spin: table.get("spin")?.duration(Duration::ZERO..=longest_spin)?,
    })
}

fn upgrade(root: &Layers) -> Result<Upgrade, ConfigError> {
    let Some(table) = root.file_only("upgrade", &keys::UPGRADE)? else {
        return Ok(Upgrade::default());
    };
    let level = table.get("max_level").map(|it| it.integer(1..=u16::MAX));
    let max_level = level.transpose()?.and_then(NonZeroU16::new);
    let version = table.get("max_version").map(|it| it.integer(1..=u32::MAX));
    let max_version = version.transpose()?.and_then(NonZeroU32::new);
    Ok(Upgrade {
        max_level,
        max_version,
    })
}

fn skips(root: &Layers, shards: u16) -> Result<Vec<Skip>, ConfigError> {
    let Some(list) = root.overrides.last().and_then(|file| file.get("skip")) else {
        return Ok(Vec::new());
    };
    let skip = |item: Field| {
        let table = item.table()?;
        table.allow_only(&keys::SKIP)?;
        Ok(Skip {
            shard: shard(&table.require("shard")?, shards)?,
            slot: table.require("slot")?.integer(0..=u64::MAX >> 1)?,
            command: table.require("command")?.integer(0..=u32::MAX)?,
            checksum: table.require("checksum")?.integer(0..=u32::MAX)?,
        })
    };
    let items = list.items();
    let items = items.ok_or_else(|| list.expected("[[skip]], in double brackets"))?;
    items.into_iter().map(skip).collect()
}

fn shard(field: &Field, shards: u16) -> Result<ShardId, ConfigError> {
    let shard = field.integer(0..=shards - 1).map(ShardId::new);
    shard.map_err(|_| field.expected(&format!("a whole number below `shards` ({shards})")))
}

fn healing(root: &Layers) -> Result<Healing, ConfigError> {
    let usual = Healing::default();
    let Some(table) = root.file_only("healing", &keys::HEALING)? else {
        return Ok(usual);
    };
    let pause = |field: Field| field.duration(MILLISECOND..=30 * 24 * HOUR);
    Ok(Healing {
        scrub_rate: (table.get("scrub_rate")).map_or(Ok(usual.scrub_rate), |it| it.parse())?,
        scrub_pause: (table.get("scrub_pause")).map_or(Ok(usual.scrub_pause), pause)?,
        on_divergence: (table.get("on_divergence"))
            .map_or(Ok(usual.on_divergence), |it| it.parse())?,
        rejoin_cluster: table.get("rejoin_cluster").map(cluster_id).transpose()?,
    })
}

fn cluster_id(field: Field) -> Result<u128, ConfigError> {
    let digits = field.as_str().map(str::trim);
    let digits = digits.filter(|it| it.len() == 32 && it.bytes().all(|it| it.is_ascii_hexdigit()));
    let id = digits.and_then(|digits| u128::from_str_radix(digits, 16).ok());
    id.ok_or_else(|| field.expected("the cluster's id, as `baton status --json` prints it: 32 hexadecimal digits, in quotes"))
}

fn unless_auto<T>(
    field: &Field,
    read: impl FnOnce(&Field) -> Result<T, ConfigError>,
) -> Result<Option<T>, ConfigError> {
    match field.as_str() {
        Some(text) if text.trim().eq_ignore_ascii_case("auto") => Ok(None),
        Some(_) => Err(field.expected("\"auto\", or else a value without quotes")),
        None => read(field).map(Some),
    }
}

fn core_list(field: &Field) -> Result<Vec<usize>, ConfigError> {
    let items = field.items();
    let mut cores = Vec::new();
    for item in items.ok_or_else(|| field.expected("\"auto\" or a list of cores, like [2, 3]"))? {
        let core = item.integer(0..=MAX_CORE)?;
        if cores.contains(&core) {
            return Err(item.error(format!("core {core} is listed twice")));
        }
        cores.push(core);
    }
    if cores.is_empty() {
        return Err(field.error("list at least one core, or write \"auto\""));
    }
    Ok(cores)
}

fn check_relations(settings: &Settings, root: &Layers) -> Result<(), ConfigError> {
    let (election, batching) = (&settings.election, &settings.batching);
    let require = |larger: &str, relation, smaller: &str, holds| {
        if holds {
            return Ok(());
        }
        let (larger, smaller) = (root.find(larger)?, root.find(smaller)?);
        Err(conflict(&larger, relation, &smaller))
    };
    let at_least = |larger, smaller, holds| require(larger, "at least", smaller, holds);
    let (timeout, heartbeat) = ("election.timeout", "election.heartbeat");
    let holds = election.timeout >= 2 * election.heartbeat;
    require(timeout, "at least twice", heartbeat, holds)?;
    let (window, bytes) = ("batching.window_bytes", batching.window_bytes);
    let holds = batching.window >= batching.pipeline;
    at_least("batching.window", "batching.pipeline", holds)?;
    let holds = bytes >= batching.batch_bytes;
    at_least(window, "batching.batch_bytes", holds)?;
    at_least("log.cache_bytes", window, settings.log.cache_bytes >= bytes)?;
    let queue_bytes = settings.limits.peer_queue_bytes;
    at_least("limits.peer_queue_bytes", window, queue_bytes >= bytes)
}

/// Profiles are consistent, so at least one of the two is in the file: the error points there.
fn conflict(larger: &Field, relation: &str, smaller: &Field) -> ConfigError {
    let describe = |field: &Field| {
        let (name, value) = (field.name(), field.written());
        match field.profile() {
            Some(profile) => format!("`{name}` ({value} in the {profile} profile)"),
            None => format!("`{name}` ({value})"),
        }
    };
    let is_in_file = larger.profile().is_none();
    let blamed = if is_in_file { larger } else { smaller };
    let (larger, smaller) = (describe(larger), describe(smaller));
    blamed.error_on_line(format!("{larger} must be {relation} {smaller}"))
}

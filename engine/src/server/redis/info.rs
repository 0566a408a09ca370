//! The reply to `INFO`. It is made when its turn comes, so it shows the commands before it, and
//! from this node's own figures, so it needs no quorum.

use std::sync::atomic::Ordering;
use std::time::SystemTime;

use baton_core::{Timestamp, Usage};
use baton_table::redis::args::Args;
use baton_table::redis::catalog::Word;
use baton_table::redis::output::Output;

use super::pubsub::Kind;
use super::shared::Shared;

/// The version whose replies these are. Clients choose their features by it.
pub(super) const REDIS_VERSION: &str = "7.0.0";

/// Linux's unit of processor time in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;

type Fields = Vec<(&'static str, String)>;
type Section = (&'static str, fn(&Shared) -> Fields);

macro_rules! fields {
    ($($name:ident: $value:expr),* $(,)?) => {
        vec![$((stringify!($name), $value.to_string())),*]
    };
}

const SECTIONS: [Section; 9] = [
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", |_| fields![loading: 0, aof_enabled: 1]),
    ("Stats", stats),
    ("Replication", replication),
    ("CPU", cpu),
    ("Cluster", |_| fields![cluster_enabled: 0]),
    ("Keyspace", keyspace),
];

/// Whether each section was asked for.
pub(super) struct Sections([bool; SECTIONS.len()]);

impl Sections {
    pub fn named(names: Args<'_>) -> Self {
        let all: [&[u8]; 3] = [b"all", b"default", b"everything"];
        let is_all = |name| all.contains(&Word::of(name).as_bytes());
        let wants_all = names.len() == 0 || { names }.any(is_all);
        let is_named = |title: &str| { names }.any(|it| it.eq_ignore_ascii_case(title.as_bytes()));
        Self(SECTIONS.map(|(title, _)| wants_all || is_named(title)))
    }

    pub fn render(&self, shared: &Shared, out: &mut Output) {
        let chosen = SECTIONS.iter().zip(self.0).filter(|it| it.1);
        let texts = chosen.map(|((title, fields), _)| {
            let lines = fields(shared).into_iter();
            let lines = lines.map(|(name, value)| format!("{name}:{value}\r\n"));
            format!("# {title}\r\n{}", String::from_iter(lines))
        });
        out.verbatim(&Vec::from_iter(texts).join("\r\n"));
    }
}

fn server(shared: &Shared) -> Fields {
    fields![
        redis_version: REDIS_VERSION,
        redis_mode: "standalone",
        baton_version: env!("CARGO_PKG_VERSION"),
        baton_node: shared.me,
        baton_shards: shared.cluster.shards,
        os: std::env::consts::OS,
        arch_bits: usize::BITS,
        process_id: std::process::id(),
        tcp_port: shared.node().redis.as_ref().map_or(0, |it| it.port()),
        uptime_in_seconds: shared.started.elapsed().as_secs(),
        uptime_in_days: shared.started.elapsed().as_secs() / (24 * 60 * 60),
    ]
}

fn clients(shared: &Shared) -> Fields {
    fields![
        connected_clients: shared.connections.load(Ordering::Relaxed),
        maxclients: shared.cluster.settings.limits.connections,
        blocked_clients: 0,
        pubsub_clients: shared.directories().map(|it| it.clients()).sum::<usize>(),
    ]
}

fn stats(shared: &Shared) -> Fields {
    let commands = shared
        .threads
        .iter()
        .map(|it| it.commands.load(Ordering::Relaxed));
    fields![
        total_connections_received: shared.accepted.load(Ordering::Relaxed),
        total_commands_processed: commands.sum::<u64>(),
        rejected_connections: shared.rejected.load(Ordering::Relaxed),
        evicted_keys: 0,
        pubsub_channels: shared.subscribed(Kind::Channel).len(),
        pubsub_patterns: shared.subscribed(Kind::Pattern).len(),
        pubsubshard_channels: shared.subscribed(Kind::ShardChannel).len(),
    ]
}

fn cpu(_: &Shared) -> Fields {
    // The user's and the system's time are in ticks, and come after the program's name.
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let numbers = stat
        .rsplit(')')
        .next()
        .unwrap_or_default()
        .split_whitespace()
        .skip(11);
    let seconds = numbers
        .map_while(|it| it.parse::<f64>().ok())
        .map(|ticks| format!("{:.6}", ticks / TICKS_PER_SECOND));
    Vec::from_iter(["used_cpu_user", "used_cpu_sys"].into_iter().zip(seconds))
}

fn replication(shared: &Shared) -> Fields {
    fields![role: "master", connected_slaves: 0, baton_relays: shared.relays.load(Ordering::Relaxed)]
}

fn memory(shared: &Shared) -> Fields {
    let tables = || shared.metrics.iter().map(|shard| &shard.table);
    let sizes = || tables().map(|table| table.usage().bytes);
    let (used, quota) = (sizes().sum::<u64>(), shared.max_memory());
    let mut fields = fields![used_memory: used, used_memory_human: human(used)];
    if let Some(rss) = resident_bytes() {
        fields.extend(fields![used_memory_rss: rss, used_memory_rss_human: human(rss)]);
    }
    fields.extend(fields![
        maxmemory: quota,
        maxmemory_human: human(quota),
        maxmemory_policy: "noeviction",
        number_of_cached_scripts: tables().map(|table| table.usage().scripts).max().unwrap_or(0),
        baton_fullest_shard_bytes: sizes().max().unwrap_or(0),
        baton_quota_enforced: u8::from(tables().all(|table| table.has_quota())),
    ]);
    fields
}

/// Like Redis, it leaves out a database that is empty.
fn keyspace(shared: &Shared) -> Fields {
    let shards = Vec::from_iter(shared.metrics.iter().map(|shard| shard.table.usage()));
    let keys: u64 = shards.iter().map(|it| it.keys).sum();
    if keys == 0 {
        return Fields::new();
    }
    let expires: u64 = shards.iter().map(|it| it.keys_with_deadline).sum();
    let now = Timestamp::from(SystemTime::now());
    let left =
        |it: &Usage| (it.mean_deadline - now).as_millis() * u128::from(it.keys_with_deadline);
    let mean = shards.iter().map(left).sum::<u128>() / u128::from(expires.max(1));
    fields![db0: format!("keys={keys},expires={expires},avg_ttl={mean}")]
}

/// The memory of the whole process, unless `/proc` is hidden from it.
fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|it| it.strip_prefix("VmRSS:"))?;
    let kibibytes: u64 = line.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}

/// A size as Redis writes it, such as `16.00M`.
fn human(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(5) {
        0 => format!("{bytes}B"),
        power => {
            let unit = ['K', 'M', 'G', 'T', 'P'][power as usize - 1];
            format!("{:.2}{unit}", bytes as f64 / 1024_u64.pow(power) as f64)
        }
    }
}

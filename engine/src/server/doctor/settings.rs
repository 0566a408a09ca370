//! The settings in effect, as the tables of a cluster file.
//!
//! Each is named here, so that nothing else, such as a secret, can be printed by accident.

use std::fmt::Debug;

use baton_tuning::{Cluster, Node};

pub(super) fn describe(cluster: &Cluster, node: &Node) -> String {
    let (settings, cores) = (&cluster.settings, &node.cores);
    let (election, batching, log) = (&settings.election, &settings.batching, &settings.log);
    let (recovery, limits) = (&settings.recovery, &settings.limits);
    let upgrade = |level| format!("\n[upgrade]\nmax_level = {level}\n");
    format!(
        r#"# The settings in effect on node {id} of {name:?}
profile = "{profile}"
shards = {shards}

[election]
detector = "{detector}"
validation = "{validation}"
heartbeat = "{heartbeat:?}"
timeout = "{timeout:?}"
disk_stall = "{disk_stall:?}"

[batching]
batch_bytes = "{batch_bytes}"
pipeline = {pipeline}
window = {window}
window_bytes = "{window_bytes}"

[log]
segment_bytes = "{segment_bytes}"
cache_bytes = "{cache_bytes}"
snapshot_bytes = "{snapshot_bytes}"
retain_bytes = "{retain_bytes}"

[recovery]
budget = "{budget}"
waiting_log_bytes = "{waiting_log_bytes}"
nice = {nice}

[limits]
connections = {connections}
in_flight_bytes = "{in_flight_bytes}"
peer_queue_bytes = "{peer_queue_bytes}"

[cores]
shards = {shard_cores}
recovery = {recovery_core}
threads = {threads}
spin = "{spin:?}"
{upgrade}"#,
        id = node.id,
        name = cluster.name,
        profile = cluster.profile,
        shards = cluster.shards,
        detector = election.detector,
        validation = election.validation,
        heartbeat = election.heartbeat,
        timeout = election.timeout,
        disk_stall = election.disk_stall,
        batch_bytes = size(batching.batch_bytes as u64),
        pipeline = batching.pipeline,
        window = batching.window,
        window_bytes = size(batching.window_bytes as u64),
        segment_bytes = size(log.segment_bytes),
        cache_bytes = size(log.cache_bytes as u64),
        snapshot_bytes = size(log.snapshot_bytes),
        retain_bytes = size(log.retain_bytes),
        budget = recovery.budget,
        waiting_log_bytes = size(recovery.waiting_log_bytes),
        nice = recovery.nice,
        connections = limits.connections,
        in_flight_bytes = size(limits.in_flight_bytes as u64),
        peer_queue_bytes = size(limits.peer_queue_bytes as u64),
        shard_cores = or_auto(cores.shards.as_ref()),
        recovery_core = or_auto(cores.recovery),
        threads = or_auto(cores.threads),
        spin = cores.spin,
        upgrade = (settings.upgrade.max_level).map_or(String::new(), upgrade),
    )
}

/// In the largest unit that loses nothing.
fn size(bytes: u64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    let fits = |&(shift, _): &(u32, _)| bytes > 0 && bytes.trailing_zeros() >= shift;
    let (shift, unit) = units.into_iter().find(fits).unwrap_or((0, "B"));
    format!("{}{unit}", bytes >> shift)
}

fn or_auto(value: Option<impl Debug>) -> String {
    value.map_or("\"auto\"".to_owned(), |value| format!("{value:?}"))
}

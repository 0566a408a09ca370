//! The settings in effect, as the tables of a cluster file.
//!
//! Each is named here, so that nothing else, such as a secret, can be printed by accident.

use std::fmt::{Debug, Display};

use baton_netio::ClusterId;
use baton_tuning::{Cluster, Node, Upgrade};

pub(super) fn describe(cluster: &Cluster, node: &Node) -> String {
    let (settings, cores) = (&cluster.settings, &node.cores);
    let (election, batching, log) = (&settings.election, &settings.batching, &settings.log);
    let (recovery, limits, healing) = (&settings.recovery, &settings.limits, &settings.healing);
    let (id, name) = (node.id, &cluster.name);
    let title = format!("# The settings in effect on node {id} of {name:?}\n");
    let mut file = Toml(title);
    file.text("profile", cluster.profile);
    file.bare("shards", cluster.shards);
    file.table("election");
    file.text("detector", election.detector);
    file.text("validation", election.validation);
    file.time("heartbeat", election.heartbeat);
    file.time("timeout", election.timeout);
    file.text("suspicion", election.suspicion);
    file.time("disk_stall", election.disk_stall);
    file.table("batching");
    file.text("batch_bytes", size(batching.batch_bytes as u64));
    file.bare("pipeline", batching.pipeline);
    file.bare("window", batching.window);
    file.text("window_bytes", size(batching.window_bytes as u64));
    file.table("log");
    file.text("segment_bytes", size(log.segment_bytes));
    file.text("cache_bytes", size(log.cache_bytes as u64));
    file.text("snapshot_bytes", size(log.snapshot_bytes));
    file.text("retain_bytes", size(log.retain_bytes));
    file.table("recovery");
    file.text("budget", recovery.budget);
    file.text("waiting_log_bytes", size(recovery.waiting_log_bytes));
    file.bare("nice", recovery.nice);
    file.table("limits");
    file.bare("connections", limits.connections);
    file.text("in_flight_bytes", size(limits.in_flight_bytes as u64));
    file.text("peer_queue_bytes", size(limits.peer_queue_bytes as u64));
    file.text("event_bytes", size(limits.event_bytes as u64));
    (limits.table_bytes.iter()).for_each(|&bytes| file.text("table_bytes", size(bytes)));
    file.table("cores");
    file.bare("shards", or_auto(cores.shards.as_ref()));
    file.bare("recovery", or_auto(cores.recovery));
    file.bare("threads", or_auto(cores.threads));
    file.bare("pin", or_auto(cores.pin));
    file.time("spin", cores.spin);
    file.table("healing");
    file.text("scrub_rate", healing.scrub_rate);
    file.time("scrub_pause", healing.scrub_pause);
    file.text("on_divergence", healing.on_divergence);
    if let Some(id) = healing.rejoin_cluster {
        file.text("rejoin_cluster", ClusterId(id));
    }
    let upgrade = &settings.upgrade;
    if *upgrade != Upgrade::default() {
        file.table("upgrade");
        (upgrade.max_level.iter()).for_each(|level| file.bare("max_level", level));
        (upgrade.max_version.iter()).for_each(|version| file.bare("max_version", version));
    }
    (file.0).extend(settings.skips.iter().map(|skip| format!("\n{skip}\n")));
    file.0
}

struct Toml(String);

impl Toml {
    fn table(&mut self, name: &str) {
        self.0 += &format!("\n[{name}]\n");
    }

    fn bare(&mut self, key: &str, value: impl Display) {
        self.0 += &format!("{key} = {value}\n");
    }

    fn text(&mut self, key: &str, value: impl Display) {
        self.bare(key, format_args!("\"{value}\""));
    }

    fn time(&mut self, key: &str, value: std::time::Duration) {
        self.text(key, format_args!("{value:?}"));
    }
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

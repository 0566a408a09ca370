//! Writes a cluster as TOML, for the parser to check.
//!
//! The patterns name every field, so that a new one does not compile until it is checked too.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use toml::Value;

use crate::units::{Size, Time};
use crate::{
    Batching, Cluster, Cores, Election, Healing, Limits, Log, Node, Recovery, Security, Settings,
    TlsFiles, Upgrade,
};

pub(super) fn cluster(cluster: &Cluster) -> String {
    let Cluster {
        name,
        profile,
        shards,
        nodes,
        settings,
        security,
        file: _,
    } = cluster;
    let mut out = Output::default();
    out.text("name", name);
    out.text("profile", profile);
    out.bare("shards", shards);
    if nodes.is_empty() {
        out.bare("node", "[]");
    }
    for node in nodes {
        out.node(node);
    }
    out.settings(settings);
    out.security(security);
    out.0
}

#[derive(Default)]
struct Output(String);

impl Output {
    fn node(&mut self, node: &Node) {
        let Node {
            id,
            address,
            listen,
            redis,
            admin,
            data,
            cores,
            tls,
        } = node;
        self.line("[[node]]");
        self.bare("id", id);
        self.text("address", address);
        for (key, address) in [("listen", listen), ("redis", redis), ("admin", admin)] {
            if let Some(address) = address {
                self.text(key, address);
            }
        }
        self.text("data", path_text(data));
        self.tls(tls);
        self.cores("[node.cores]", cores);
    }

    fn settings(&mut self, settings: &Settings) {
        let Settings {
            election,
            batching,
            log,
            recovery,
            limits,
            cores,
            upgrade,
            healing,
            skips,
        } = settings;
        self.election(election);
        self.batching(batching);
        self.log(log);
        self.recovery(recovery);
        self.limits(limits);
        self.cores("[cores]", cores);
        self.upgrade(upgrade);
        self.healing(healing);
        for skip in skips {
            self.line(skip);
        }
    }

    fn election(&mut self, election: &Election) {
        let Election {
            detector,
            validation,
            heartbeat,
            timeout,
            suspicion,
            disk_stall,
        } = *election;
        self.line("[election]");
        self.text("detector", detector);
        self.text("validation", validation);
        self.text("heartbeat", Time(heartbeat));
        self.text("timeout", Time(timeout));
        self.text("suspicion", suspicion);
        self.text("disk_stall", Time(disk_stall));
    }

    fn batching(&mut self, batching: &Batching) {
        let Batching {
            batch_bytes,
            pipeline,
            window,
            window_bytes,
        } = *batching;
        self.line("[batching]");
        self.text("batch_bytes", Size(batch_bytes as u64));
        self.bare("pipeline", pipeline);
        self.bare("window", window);
        self.text("window_bytes", Size(window_bytes as u64));
    }

    fn log(&mut self, log: &Log) {
        let Log {
            segment_bytes,
            cache_bytes,
            snapshot_bytes,
            retain_bytes,
        } = *log;
        self.line("[log]");
        self.text("segment_bytes", Size(segment_bytes));
        self.text("cache_bytes", Size(cache_bytes as u64));
        self.text("snapshot_bytes", Size(snapshot_bytes));
        self.text("retain_bytes", Size(retain_bytes));
    }

    fn recovery(&mut self, recovery: &Recovery) {
        let Recovery {
            budget,
            waiting_log_bytes,
            nice,
        } = *recovery;
        self.line("[recovery]");
        self.text("budget", budget);
        self.text("waiting_log_bytes", Size(waiting_log_bytes));
        self.bare("nice", nice);
    }

    fn limits(&mut self, limits: &Limits) {
        let Limits {
            connections,
            in_flight_bytes,
            peer_queue_bytes,
            table_bytes,
            event_bytes,
        } = *limits;
        self.line("[limits]");
        self.bare("connections", connections);
        self.text("in_flight_bytes", Size(in_flight_bytes as u64));
        self.text("peer_queue_bytes", Size(peer_queue_bytes as u64));
        match table_bytes {
            Some(bytes) => self.text("table_bytes", Size(bytes)),
            None => self.text("table_bytes", "unlimited"),
        }
        self.text("event_bytes", Size(event_bytes as u64));
    }

    fn cores(&mut self, header: &str, cores: &Cores) {
        let Cores {
            shards,
            recovery,
            threads,
            pin,
            spin,
        } = cores;
        self.line(header);
        self.or_auto("shards", shards.as_ref().map(|list| format!("{list:?}")));
        self.or_auto("recovery", *recovery);
        self.or_auto("threads", *threads);
        self.or_auto("pin", *pin);
        self.text("spin", Time(*spin));
    }

    fn upgrade(&mut self, upgrade: &Upgrade) {
        let Upgrade {
            max_level,
            max_version,
        } = upgrade;
        self.line("[upgrade]");
        if let Some(level) = max_level {
            self.bare("max_level", level);
        }
        if let Some(version) = max_version {
            self.bare("max_version", version);
        }
    }

    fn healing(&mut self, healing: &Healing) {
        let Healing {
            scrub_rate,
            scrub_pause,
            on_divergence,
            rejoin_cluster,
        } = *healing;
        self.line("[healing]");
        self.text("scrub_rate", scrub_rate);
        self.text("scrub_pause", Time(scrub_pause));
        self.text("on_divergence", on_divergence);
        if let Some(id) = rejoin_cluster {
            self.text("rejoin_cluster", format!("{id:032x}"));
        }
    }

    fn security(&mut self, security: &Security) {
        let Security {
            secret_file,
            password_file,
            accepted_secret_file,
            accepted_password_file,
            tls_peers,
            tls_clients,
            tls,
            insecure,
        } = security;
        self.line("[security]");
        self.file("secret_file", secret_file);
        self.file("password_file", password_file);
        self.file("accepted_secret_file", accepted_secret_file);
        self.file("accepted_password_file", accepted_password_file);
        self.bare("tls_peers", tls_peers);
        self.bare("tls_clients", tls_clients);
        self.tls(tls);
        self.bare("insecure", insecure);
    }

    fn tls(&mut self, tls: &TlsFiles) {
        let TlsFiles {
            certificate_file,
            key_file,
            authority_file,
        } = tls;
        self.file("certificate_file", certificate_file);
        self.file("key_file", key_file);
        self.file("authority_file", authority_file);
    }

    fn file(&mut self, key: &str, path: &Option<PathBuf>) {
        if let Some(path) = path {
            self.text(key, path_text(path));
        }
    }

    fn or_auto(&mut self, key: &str, value: Option<impl Display>) {
        match value {
            Some(value) => self.bare(key, value),
            None => self.text(key, "auto"),
        }
    }

    fn text(&mut self, key: &str, value: impl Display) {
        self.bare(key, Value::String(value.to_string()));
    }

    fn bare(&mut self, key: &str, value: impl Display) {
        self.line(format_args!("{key} = {value}"));
    }

    fn line(&mut self, line: impl Display) {
        self.0 += &format!("{line}\n");
    }
}

/// TOML holds only Unicode. Unlike a lossy conversion, this keeps different paths different.
fn path_text(path: &Path) -> String {
    let mut text = String::new();
    for chunk in path.as_os_str().as_encoded_bytes().utf8_chunks() {
        text += &chunk.valid().replace('\u{fffd}', "\u{fffd}\u{fffd}");
        text.extend(
            chunk
                .invalid()
                .iter()
                .map(|byte| format!("\u{fffd}{byte:02x}")),
        );
    }
    text
}

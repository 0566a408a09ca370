//! The status for programs.

use baton_client::{AdminError, NodeStatus, ShardStatus};
use baton_core::Slot;
use baton_tuning::NodeId;
use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};

use super::table::Look;

pub(super) fn render(look: &Look) -> serde_json::Result<String> {
    let report = Report {
        cluster_id: look.cluster_id.map(|id| id.to_string()),
        nodes: look.nodes.iter().map(NodeReport::of).collect(),
    };
    Ok(serde_json::to_string_pretty(&report)? + "\n")
}

#[derive(Serialize)]
struct Report {
    cluster_id: Option<String>,
    nodes: Vec<NodeReport>,
}

#[derive(Serialize)]
struct NodeReport {
    id: NodeId,
    up: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    problem: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    loading_percent: Option<u8>,
    shards: Vec<ShardReport>,
}

struct ShardReport(ShardStatus);

impl NodeReport {
    fn of(node: &NodeStatus) -> Self {
        let shards = node.shards.iter().flatten().cloned();
        Self {
            id: node.id,
            up: matches!(node.shards, Ok(_) | Err(AdminError::NotFounded { .. })),
            problem: node.shards.as_ref().err().map(AdminError::to_string),
            loading_percent: match node.shards {
                Err(AdminError::Loading { percent, .. }) => Some(percent),
                _ => None,
            },
            shards: shards.map(ShardReport).collect(),
        }
    }
}

impl Serialize for ShardReport {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (status, mut map) = (&self.0, serializer.serialize_map(None)?);
        let millis = |time: std::time::Duration| time.as_secs_f64() * 1e3;
        map.serialize_entry("shard", &status.shard)?;
        map.serialize_entry("coordinator", &status.coordinator)?;
        map.serialize_entry("decided", &status.decided.get())?;
        map.serialize_entry("applied", &status.applied.get())?;
        map.serialize_entry("voter", &status.voter)?;
        map.serialize_entry("member", &status.member)?;
        map.serialize_entry("epoch", &status.epoch)?;
        map.serialize_entry("voters", &status.voters)?;
        map.serialize_entry("joiners", &status.joiners)?;
        map.serialize_entry("recovering", &status.recovering)?;
        map.serialize_entry("compacted", &status.compacted.get())?;
        map.serialize_entry("snapshot", &status.snapshot.get())?;
        map.serialize_entry("waiting_bytes", &status.waiting_bytes)?;
        map.serialize_entry("recovered_bytes", &status.recovered_bytes)?;
        map.serialize_entry("missing", &status.missing)?;
        map.serialize_entry("snapshot_bytes_left", &status.snapshot_bytes_left)?;
        map.serialize_entry("budget", &status.budget.to_string())?;
        map.serialize_entry("snapshots_installed", &status.snapshots_installed)?;
        map.serialize_entry("activations", &status.activations)?;
        map.serialize_entry("last_activation_ms", &millis(status.last_activation))?;
        map.serialize_entry("last_activation_lag", &status.last_activation_lag)?;
        map.serialize_entry("batches", &status.batches)?;
        map.serialize_entry("commands", &status.commands)?;
        map.serialize_entry("longest_turn_ms", &millis(status.longest_turn))?;
        map.serialize_entry("level", &status.level.0)?;
        map.serialize_entry("min_level", &status.min_level.0)?;
        map.serialize_entry("max_level", &status.max_level.0)?;
        map.serialize_entry("condition", &status.condition)?;
        map.serialize_entry("damage_found", &status.damage_found)?;
        map.serialize_entry("diverged", &status.diverged)?;
        map.serialize_entry("disputed", &status.disputed.map(Slot::get))?;
        map.serialize_entry("lost", &status.lost.map(Slot::get))?;
        map.serialize_entry("read_replicas", &status.read_replicas)?;
        map.serialize_entry("machine", &status.machine)?;
        map.serialize_entry("version", &status.version)?;
        map.serialize_entry("max_version", &status.max_version)?;
        map.serialize_entry("failure", &status.failure)?;
        map.serialize_entry("events", &status.events)?;
        map.serialize_entry("watchers", &status.watchers)?;
        map.serialize_entry("backlog_bytes", &status.backlog_bytes)?;
        map.serialize_entry("apply_stalls", &status.apply_stalls)?;
        map.serialize_entry("relay_chain", &status.relay_chain)?;
        map.serialize_entry("relayed_slots", &status.relayed_slots)?;
        map.serialize_entry("resent_slots", &status.resent_slots)?;
        map.serialize_entry("early_suspicions", &status.early_suspicions)?;
        map.serialize_entry("false_suspicions", &status.false_suspicions)?;
        map.end()
    }
}

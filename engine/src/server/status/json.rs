//! The status for programs.

use baton_tuning::{NodeId, ShardId};
use serde::Serialize;

use crate::{AdminError, NodeStatus, ShardStatus};

pub(super) fn render(nodes: &[NodeStatus]) -> serde_json::Result<String> {
    let nodes = nodes.iter().map(NodeReport::of).collect();
    Ok(serde_json::to_string_pretty(&Report { nodes })? + "\n")
}

#[derive(Serialize)]
struct Report {
    nodes: Vec<NodeReport>,
}

#[derive(Serialize)]
struct NodeReport {
    id: NodeId,
    up: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    problem: Option<String>,
    shards: Vec<ShardReport>,
}

#[derive(Serialize)]
struct ShardReport {
    shard: ShardId,
    coordinator: Option<NodeId>,
    decided: u64,
    applied: u64,
    voter: bool,
    member: bool,
    epoch: u32,
    voters: Vec<NodeId>,
    joiners: Vec<NodeId>,
    recovering: bool,
    compacted: u64,
    snapshot: u64,
    waiting_bytes: u64,
    recovered_bytes: u64,
    missing: u64,
    snapshot_bytes_left: u64,
    budget: String,
    snapshots_installed: u64,
    activations: u64,
    last_activation_ms: f64,
    last_activation_lag: u64,
    batches: u64,
    commands: u64,
    longest_turn_ms: f64,
    level: u16,
    min_level: u16,
    max_level: u16,
}

impl NodeReport {
    fn of(node: &NodeStatus) -> Self {
        Self {
            id: node.id,
            up: matches!(node.shards, Ok(_) | Err(AdminError::NotFounded { .. })),
            problem: node.shards.as_ref().err().map(AdminError::to_string),
            shards: node.shards.iter().flatten().map(ShardReport::of).collect(),
        }
    }
}

impl ShardReport {
    fn of(status: &ShardStatus) -> Self {
        Self {
            shard: status.shard,
            coordinator: status.coordinator,
            decided: status.decided.get(),
            applied: status.applied.get(),
            voter: status.voter,
            member: status.member,
            epoch: status.epoch,
            voters: status.voters.clone(),
            joiners: status.joiners.clone(),
            recovering: status.recovering,
            compacted: status.compacted.get(),
            snapshot: status.snapshot.get(),
            waiting_bytes: status.waiting_bytes,
            recovered_bytes: status.recovered_bytes,
            missing: status.missing,
            snapshot_bytes_left: status.snapshot_bytes_left,
            budget: status.budget.to_string(),
            snapshots_installed: status.snapshots_installed,
            activations: status.activations,
            last_activation_ms: status.last_activation.as_secs_f64() * 1e3,
            last_activation_lag: status.last_activation_lag,
            batches: status.batches,
            commands: status.commands,
            longest_turn_ms: status.longest_turn.as_secs_f64() * 1e3,
            level: status.level.0,
            min_level: status.min_level.0,
            max_level: status.max_level.0,
        }
    }
}

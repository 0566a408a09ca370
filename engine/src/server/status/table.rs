//! The status for people.

use std::time::Duration;

use baton_tuning::NodeId;
use bytesize::ByteSize;

use super::Look;
use crate::{Level, ShardStatus};

pub(super) fn render(look: &Look, earlier: Option<&Look>) -> String {
    let row = |cells: [String; 6]| {
        let [node, shard, coordinator, decided, applied, state] = cells;
        format!("{node:>4}  {shard:>5}  {coordinator:>11}  {decided:>12}  {applied:>12}  {state}\n")
    };
    let mut text = row([
        "node",
        "shard",
        "coordinator",
        "decided",
        "applied",
        "state",
    ]
    .map(String::from));
    for node in &look.nodes {
        let (id, none) = (|| node.id.to_string(), || "-".to_owned());
        match &node.shards {
            Err(error) => text += &row([id(), none(), none(), none(), none(), error.to_string()]),
            Ok(shards) => text.extend(shards.iter().map(|shard| {
                let left = earlier.and_then(|then| {
                    time_left(then.shard(node.id, shard)?, shard, look.at - then.at)
                });
                row([
                    id(),
                    shard.shard.to_string(),
                    shard.coordinator.map_or_else(none, |node| node.to_string()),
                    shard.decided.to_string(),
                    shard.applied.to_string(),
                    state(node.id, shard, left),
                ])
            })),
        }
    }
    text + &level_note(look).unwrap_or_default()
}

/// Says what holds the feature level below this build's.
fn level_note(look: &Look) -> Option<String> {
    let shards = || {
        look.nodes
            .iter()
            .flat_map(|node| node.shards.iter().flatten().map(|it| (node.id, it)))
    };
    let (level, latest) = (shards().map(|(_, it)| it.level).min()?, Level::LATEST);
    let reason = match shards().find(|(_, it)| it.max_level < latest) {
        Some((id, _)) => format!("node {id} runs an older version, or sets upgrade.max_level"),
        None => "it rises once every member is up and has caught up".to_owned(),
    };
    (level < latest).then(|| format!("feature level {level} of {latest}: {reason}\n"))
}

fn state(node: NodeId, shard: &ShardStatus, left: Option<Duration>) -> String {
    let role = match shard.coordinator {
        _ if !shard.member => "not a member",
        _ if !shard.voter => "joining",
        Some(coordinator) if coordinator == node => "coordinating",
        Some(_) => "following",
        None => "no coordinator in reach",
    };
    if !shard.recovering {
        return role.to_owned();
    }
    let (behind, fetched) = (
        shard.decided - shard.applied,
        ByteSize(shard.recovered_bytes),
    );
    let left = left.map_or("no progress yet".to_owned(), |left| {
        format!("about {} s left", left.as_secs())
    });
    format!(
        "{role}, recovering at {}: {behind} slots behind, {fetched} fetched, {left}",
        shard.budget
    )
}

impl Look {
    fn shard(&self, node: NodeId, like: &ShardStatus) -> Option<&ShardStatus> {
        let shards = self
            .nodes
            .iter()
            .find(|other| other.id == node)?
            .shards
            .as_ref()
            .ok()?;
        shards.iter().find(|other| other.shard == like.shard)
    }
}

/// How long the present stage of a recovery will take, at the pace since `before`.
fn time_left(before: &ShardStatus, now: &ShardStatus, elapsed: Duration) -> Option<Duration> {
    let work_left: fn(&ShardStatus) -> u64 = match now {
        ShardStatus {
            snapshot_bytes_left: 1..,
            ..
        } => |it| it.snapshot_bytes_left,
        ShardStatus { missing: 1.., .. } => |it| it.missing,
        _ => |it| it.decided - it.applied,
    };
    let done = work_left(before)
        .checked_sub(work_left(now))
        .filter(|&done| done > 0)?;
    let seconds = elapsed.as_secs_f64() * work_left(now) as f64 / done as f64;
    Some(Duration::from_secs(seconds.ceil() as u64))
}

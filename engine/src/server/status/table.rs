//! The status for people.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use baton_client::internal::cluster_id_at;
use baton_client::{Admin, Condition, Level, NodeStatus, ShardStatus};
use baton_netio::ClusterId;
use baton_tuning::NodeId;
use bytesize::ByteSize;

use super::machine;

const HEADINGS: &str = "node  shard  coordinator       decided       applied  state\n";

/// What the nodes said at one time.
pub(super) struct Look {
    pub nodes: Vec<NodeStatus>,
    pub cluster_id: Option<ClusterId>,
    pub at: Instant,
}

impl Look {
    pub fn take(admin: &Admin) -> Self {
        let (at, nodes) = (Instant::now(), admin.status());
        let up = nodes.iter().filter(|it| it.shards.is_ok()).map(|it| it.id);
        let cluster_id = cluster_id_at(admin, up.take(1)).ok();
        Self {
            nodes,
            cluster_id,
            at,
        }
    }

    pub fn shards(&self) -> impl Iterator<Item = (NodeId, &ShardStatus)> {
        let nodes = self.nodes.iter();
        nodes.flat_map(|node| node.shards.iter().flatten().map(|it| (node.id, it)))
    }
}

pub(super) fn render(look: &Look, earlier: Option<&Look>) -> String {
    let row = |cells: [String; 6]| {
        let [node, shard, coordinator, decided, applied, state] = cells;
        format!("{node:>4}  {shard:>5}  {coordinator:>11}  {decided:>12}  {applied:>12}  {state}\n")
    };
    let mut text = HEADINGS.to_owned();
    for node in &look.nodes {
        let (id, none) = (|| node.id.to_string(), || "-".to_owned());
        match &node.shards {
            Err(error) => text += &row([id(), none(), none(), none(), none(), error.to_string()]),
            Ok(shards) => text.extend(shards.iter().map(|shard| {
                let left = earlier.and_then(|then| {
                    let is_same =
                        |it: &(_, &ShardStatus)| (it.0, it.1.shard) == (node.id, shard.shard);
                    time_left(then.shards().find(is_same)?.1, shard, look.at - then.at)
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
    text + &divergence_notes(look) + &machine::note(look) + &level_note(look).unwrap_or_default()
}

/// Names the replicas that any node knows to have diverged, since they may be down or not know.
fn divergence_notes(look: &Look) -> String {
    let mut notes = BTreeSet::new();
    for (_, status @ ShardStatus { shard, .. }) in look.shards() {
        let named = |node| {
            format!(
                "node {node} has diverged on shard {shard}: run `baton rebuild --node {node}`\n"
            )
        };
        notes.extend(status.diverged.iter().map(named));
        let disputed =
            |_| format!("the replicas of shard {shard} have diverged, and none has a majority\n");
        notes.extend(status.disputed.map(disputed));
    }
    String::from_iter(notes)
}

/// Says what holds the feature level below this build's.
fn level_note(look: &Look) -> Option<String> {
    let level = look.shards().map(|(_, it)| it.level).min()?;
    let latest = Level::LATEST;
    let reason = match look.shards().find(|(_, it)| it.max_level < latest) {
        Some((id, _)) => format!("node {id} runs an older version, or sets upgrade.max_level"),
        None => "it rises once every member is up and has caught up".to_owned(),
    };
    (level < latest).then(|| format!("feature level {level} of {latest}: {reason}\n"))
}

fn state(node: NodeId, shard: &ShardStatus, left: Option<Duration>) -> String {
    let role = match shard.coordinator {
        _ if !shard.member => "not a member",
        _ if shard.condition == Condition::Abstaining => "abstaining",
        _ if shard.read_replicas.contains(&node) => "read replica",
        _ if !shard.voter => "joining",
        Some(coordinator) if coordinator == node => "coordinating",
        Some(_) => "following",
        None => "no coordinator in reach",
    };
    let role = match (shard.condition, shard.lost) {
        (Condition::Sound, _) => role.to_owned(),
        (Condition::Abstaining, _) => return format!("{role}, healing until it is readmitted"),
        (Condition::Incomplete, Some(slot)) => {
            return format!("{role}, stopped: no replica in reach can give slot {slot}");
        }
        (Condition::Failed, _) => {
            let reason = shard.failure.as_deref().unwrap_or("see its log");
            return format!("{role}, failed: {reason}");
        }
        (Condition::Fenced, _) => format!("{role}, diverged and fenced"),
        (Condition::Rebuilding, _) => format!("{role}, rebuilding"),
        _ => format!("{role}, healing"),
    };
    if !shard.recovering {
        return role;
    }
    let (budget, behind) = (shard.budget, shard.decided - shard.applied);
    let fetched = ByteSize(shard.recovered_bytes);
    let left = left.map_or("no progress yet".to_owned(), |left| {
        format!("about {} s left", left.as_secs())
    });
    format!("{role}, recovering at {budget}: {behind} slots behind, {fetched} fetched, {left}")
}

/// How long the present stage of a recovery will take, at the pace since `before`.
fn time_left(before: &ShardStatus, now: &ShardStatus, elapsed: Duration) -> Option<Duration> {
    let work_left: fn(&ShardStatus) -> u64 = match (now.snapshot_bytes_left, now.missing) {
        (1.., _) => |it| it.snapshot_bytes_left,
        (0, 1..) => |it| it.missing,
        (0, 0) => |it| it.decided - it.applied,
    };
    let done = work_left(before).checked_sub(work_left(now));
    let done = done.filter(|&done| done > 0)?;
    let seconds = elapsed.as_secs_f64() * work_left(now) as f64 / done as f64;
    Some(Duration::from_secs(seconds.ceil() as u64))
}

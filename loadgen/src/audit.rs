//! Checks on a cluster after a load: nothing acknowledged is missing, and the replicas agree.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use baton_engine::table::{Query, Reply};
use baton_engine::{Batch, Client, NodeId, ShardId};

use crate::interrupt::{Probe, block_on, wait_for};
use crate::load::{Encoder, Keys, Kind, Outcome, Workload};
use crate::testbed::{PATIENCE, Testbed};

const BATCH_READS: usize = 2048;
const BATCH_BYTES: usize = 1 << 20;

/// Reads back every write that `outcome` has as acknowledged, and returns how many there are.
/// The load must have had [`Keys::Unique`].
pub fn check_writes(client: &Client, outcome: &Outcome) -> Result<u64> {
    let workload = &outcome.plan.workload;
    ensure!(workload.keys == Keys::Unique, "writes may hide each other");
    let batch_size = (BATCH_BYTES / workload.write_bytes()).clamp(1, BATCH_READS);
    let (mut checked, mut wrong, mut example) = (0, 0, None);
    for shard in (0..client.shards()).map(ShardId::new) {
        let writes = outcome.acknowledged.writes(workload, client, shard);
        let mut writes = writes.peekable();
        while writes.peek().is_some() {
            let indexes = Vec::from_iter(writes.by_ref().take(batch_size));
            let faults = read_back(client, workload, shard, &indexes)?;
            checked += indexes.len() as u64;
            wrong += faults.len();
            example = example.or(faults.into_iter().next());
        }
    }
    if let Some(example) = example {
        bail!("{wrong} of {checked} acknowledged writes are lost; the first: {example}");
    }
    let acknowledged = outcome.counts().acknowledged;
    ensure!(
        workload.read_percent > 0 || checked == acknowledged,
        "{acknowledged} writes were acknowledged, but their record lists {checked}"
    );
    Ok(checked)
}

/// Reads back the first `count` writes of a workload of unique keys, from a cluster of one shard.
pub(crate) fn check_first_writes(client: &Client, workload: &Workload, count: u64) -> Result<()> {
    for indexes in Vec::from_iter(0..count).chunks(BATCH_READS) {
        if let Some(fault) = read_back(client, workload, ShardId::new(0), indexes)?.first() {
            bail!("an acknowledged write is lost: {fault}");
        }
    }
    Ok(())
}

/// Describes each of these writes that is not there.
fn read_back(
    client: &Client,
    workload: &Workload,
    shard: ShardId,
    indexes: &[u64],
) -> Result<Vec<String>> {
    let (mut encoder, mut batch) = (Encoder::new(*workload), Batch::new());
    let key_of = |index| workload.operation(index).1;
    for &index in indexes {
        batch.push(encoder.encode(index, Kind::Read, &key_of(index)));
    }
    let replies = block_on(client.read_batch(shard, &mut batch))?;
    let replies = replies.with_context(|| format!("cannot read shard {shard} back"))?;
    let is_complete = replies.iter().count() == indexes.len();
    ensure!(is_complete, "replies are missing");
    let mut faults = Vec::new();
    for (&index, reply) in indexes.iter().zip(replies.iter()) {
        let fault = match Reply::decode(reply)? {
            Reply::Value(Some(value)) if value == encoder.value(index) => continue,
            Reply::Value(Some(_)) => "has another value",
            Reply::Value(None) => "is missing",
            other => bail!("a read was answered with {other:?}"),
        };
        faults.push(format!("key {} {fault}", key_of(index).escape_ascii()));
    }
    Ok(faults)
}

/// Asks every node for the digest of its own table, once it has caught up, and fails if they
/// differ. All nodes must run.
pub fn check_replicas(testbed: &mut Testbed) -> Result<()> {
    let _entered = testbed.enter()?;
    for shard in testbed.cluster().shard_ids() {
        // Writes whose clients have given up may still be applied. If the first node's table is
        // the same at the end, none did.
        let digests = wait_for("the table to stand still", PATIENCE, || {
            let digests = testbed.nodes().into_iter();
            let digests = digests.map(|node| Ok((node, digest(testbed, node, shard)?)));
            let digests = digests.collect::<Result<Vec<_>>>()?;
            let (first, before) = digests[0];
            Ok(match digest(testbed, first, shard)? == before {
                true => Probe::Ready(digests),
                false => Probe::Pending("it is being written to".into()),
            })
        })?;
        compare(shard, &digests)?;
    }
    Ok(())
}

fn digest(testbed: &mut Testbed, node: NodeId, shard: ShardId) -> Result<u64> {
    let client = Client::builder(testbed.cluster()).nodes([node]);
    let client = client.timeout(Duration::from_secs(5)).build()?;
    // A node answers a read only from its own table, and only when that is current.
    let read = || client.read(shard, &Query::Digest.to_vec());
    match Reply::decode(&testbed.insist(&format!("node {node} to catch up"), read)?)? {
        Reply::Digest(digest) => Ok(digest),
        other => bail!("node {node} gave {other:?} for a digest"),
    }
}

fn compare(shard: ShardId, digests: &[(NodeId, u64)]) -> Result<()> {
    let describe = |(node, digest): &(NodeId, u64)| format!("node {node} has {digest:016x}");
    ensure!(
        digests.windows(2).all(|pair| pair[0].1 == pair[1].1),
        "the replicas of shard {shard} differ: {}",
        Vec::from_iter(digests.iter().map(describe)).join(", ")
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_one_replica_that_differs_is_noticed() {
        let digests = |odd| [1, 2, 3].map(|id| (NodeId::new(id), u64::from(id == odd)));
        compare(ShardId::new(0), &digests(0)).unwrap();
        for odd in 1..=3 {
            let error = compare(ShardId::new(0), &digests(odd)).unwrap_err();
            let expected = format!("node {odd} has 0000000000000001");
            assert!(error.to_string().contains(&expected), "{error}");
        }
    }
}

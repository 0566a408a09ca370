//! Changing the membership of every shard.

use std::thread;
use std::time::{Duration, Instant};

use baton_core::protocol::{Change, Objection, Request, Response, Verdict};
use baton_transport::{BlockingConnection, ClusterId, Limits, Service};
use baton_tuning::{NodeId, ShardId};

use super::error::AdminError;
use super::fanout::{Fanout, Retry};
use super::handle::{Admin, STATUS_TIMEOUT};
use crate::hello::{LEVELS, address, hello};

/// For a connection that ends with its handshake.
const NO_FRAMES: Limits = Limits {
    frame_bytes: 0,
    queue_bytes: 0,
};
const CHANGE_TIMEOUT: Duration = Duration::from_secs(20);
const ASK_EVERY: Duration = Duration::from_millis(20);

/// What came of a change that is in effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// A shard made it just now.
    Changed,
    /// Every shard had made it before.
    AlreadySo,
}

#[derive(Debug, thiserror::Error)]
#[expect(
    missing_docs,
    reason = "it is no interface, and its messages explain it"
)]
pub enum ChangeError {
    #[error(
        "shard {shard} refuses the change: {objection}. Other shards may have made it: see `baton status`"
    )]
    Refused {
        shard: ShardId,
        objection: Objection,
    },
    #[error(
        "shard {shard} has not made the change: {cause}. See `baton status`, \
         and run the same command again to finish"
    )]
    Unfinished { shard: ShardId, cause: String },
    #[error("no node of the cluster answers: {0}")]
    NoAnswer(String),
    #[error(transparent)]
    Admin(#[from] AdminError),
}

/// The identity of the running cluster, from the first node that tells it.
pub fn cluster_id(admin: &Admin) -> Result<ClusterId, ChangeError> {
    cluster_id_at(admin, admin.ids())
}

/// The same, from the first of `nodes`.
pub fn cluster_id_at(
    admin: &Admin,
    nodes: impl Iterator<Item = NodeId>,
) -> Result<ClusterId, ChangeError> {
    let credentials = admin.caller()?.credentials;
    let mut failures = Vec::new();
    for node in nodes {
        let hello = hello(&admin.cluster, None, node, Service::Admin, ShardId::new(0));
        let address = address(&admin.cluster, node);
        let (dial, timeout) = (BlockingConnection::dial_with_levels, STATUS_TIMEOUT);
        match dial(address, &hello, &credentials, LEVELS, NO_FRAMES, timeout) {
            Ok((_, welcome)) if let Some(id) = welcome.cluster_id => return Ok(id),
            Ok(_) => {}
            Err(error) => failures.push(format!("node {node}: {error}")),
        }
    }
    Err(ChangeError::NoAnswer(failures.join("; ")))
}

/// Asks each shard's coordinator until `change` is in effect there.
pub fn change_members(admin: &Admin, change: &Change) -> Result<Progress, ChangeError> {
    let deadline = Instant::now() + admin.timeout.unwrap_or(CHANGE_TIMEOUT);
    let mut shards = Vec::from_iter(admin.cluster.shard_ids());
    let mut progress = Progress::AlreadySo;
    loop {
        let mut unfinished = Vec::new();
        for (shard, answers) in shards.iter().copied().zip(verdicts(admin, change, &shards)) {
            let verdicts = Vec::from_iter(answers.iter().flatten().copied());
            let cause = match most_decisive(&verdicts) {
                Some(Verdict::Done) => continue,
                Some(Verdict::Refused(objection)) => {
                    return Err(ChangeError::Refused { shard, objection });
                }
                Some(verdict) => {
                    if verdict == Verdict::Pending {
                        progress = Progress::Changed;
                    }
                    "too few of its members are up and current".to_owned()
                }
                None => match answers.into_iter().find_map(Result::err) {
                    Some(error) if verdicts.is_empty() => error.to_string(),
                    _ => "no node in the cluster file coordinates it".to_owned(),
                },
            };
            unfinished.push((shard, cause));
        }
        shards = unfinished.iter().map(|&(shard, _)| shard).collect();
        match unfinished.into_iter().next() {
            None => return Ok(progress),
            Some((shard, cause)) if Instant::now() >= deadline => {
                return Err(ChangeError::Unfinished { shard, cause });
            }
            Some(_) => thread::sleep(ASK_EVERY),
        }
    }
}

/// For each of `shards`, what each node says.
fn verdicts(
    admin: &Admin,
    change: &Change,
    shards: &[ShardId],
) -> Vec<Vec<Result<Verdict, AdminError>>> {
    let at_every_node = |&shard| admin.ids().map(move |node| (node, shard));
    let targets: Vec<(NodeId, ShardId)> = shards.iter().flat_map(at_every_node).collect();
    let fanout = Fanout {
        request: Request::Change(change.clone()),
        accept: |response| match response {
            Response::Verdict(verdict) => Some(verdict),
            _ => None,
        },
        timeout: STATUS_TIMEOUT,
        retry: Retry::Never,
    };
    let results = admin.run(&fanout, &targets);
    Vec::from_iter(results.chunks(admin.cluster.nodes.len()).map(<[_]>::to_vec))
}

/// A refusal counts last: it is not confirmed by a quorum, and so may come
/// from a coordinator that has been replaced and does not know yet.
fn most_decisive(verdicts: &[Verdict]) -> Option<Verdict> {
    let ranked = verdicts.iter().filter_map(|&verdict| match verdict {
        Verdict::Done => Some((0, verdict)),
        Verdict::Pending => Some((1, verdict)),
        Verdict::Checking => Some((2, verdict)),
        Verdict::Refused(_) => Some((3, verdict)),
        Verdict::NotCoordinator => None,
    });
    ranked.min_by_key(|&(rank, _)| rank).map(|(_, it)| it)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_former_coordinators_refusal_yields_to_its_successors_word() {
        let refusal = Verdict::Refused(Objection::NotMember);
        for word in [Verdict::Done, Verdict::Pending, Verdict::Checking] {
            assert_eq!(most_decisive(&[refusal, word]), Some(word));
        }
        assert_eq!(
            most_decisive(&[Verdict::NotCoordinator, refusal]),
            Some(refusal)
        );
        assert_eq!(most_decisive(&[Verdict::NotCoordinator]), None);
    }
}

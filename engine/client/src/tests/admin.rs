use std::sync::atomic::{AtomicUsize, Ordering};

use baton_transport::Service;

use super::mock::{CLUSTER_ID, Peer};
use super::*;
use crate::ShardStatus;
use baton_core::protocol::{LeaveReason, Response};

const NO_QUORUM: Response = Response::Leave {
    reason: LeaveReason::NoQuorum,
    to: None,
};

fn respond(mut peer: Peer, expected: Request, response: Response) {
    assert_eq!(peer.hello.service, Service::Admin);
    peer.answer(Ok(CLUSTER_ID));
    if peer.next() == Some(expected) {
        peer.send(Response::Alive);
        peer.send(response);
    }
}

fn status(shard: u16) -> ShardStatus {
    ShardStatus::empty(ShardId::new(shard))
}

#[test]
fn status_tells_up_from_down_from_unfounded() {
    let up = node(|peer| {
        let response = Response::status(status(peer.hello.shard), crate::Level::FIRST);
        respond(peer, Request::Status, response);
    });
    let (_port, dead) = dead_node();
    let unfounded = node(|mut peer| peer.answer(Err(Refusal::NotFounded)));
    let admin = Admin::new(&cluster(&[dead, up, unfounded])).timeout(LONG);
    let nodes = admin.status();
    assert!(nodes.iter().map(|node| node.id.get()).eq(1..=3));
    assert!(matches!(nodes[0].shards, Err(AdminError::Down { .. })));
    assert_eq!(nodes[1].shards, Ok(vec![status(0), status(1)]));
    let node = NodeId::new(3);
    assert_eq!(nodes[2].shards, Err(AdminError::NotFounded { node }));
}

#[test]
fn a_silent_node_is_down() {
    let admin = Admin::new(&cluster(&[silent_node()])).timeout(SHORT);
    let result = admin.node_status(NodeId::new(1));
    assert!(matches!(result, Err(AdminError::Down { .. })), "{result:?}");
}

#[test]
fn a_transfer_retries_until_every_shard_has_moved() {
    let attempts = Arc::new([0, 0].map(AtomicUsize::new));
    let counted = Arc::clone(&attempts);
    let address = node(move |mut peer| {
        match counted[usize::from(peer.hello.shard)].fetch_add(1, Ordering::SeqCst) {
            0 => peer.answer(Err(Refusal::NotFounded)),
            1 => respond(peer, Request::TakeOver, NO_QUORUM),
            _ => respond(peer, Request::TakeOver, Response::Coordinating),
        }
    });
    let admin = Admin::new(&cluster(&[address])).timeout(LONG);
    assert_eq!(admin.transfer(NodeId::new(1), None), Ok(()));
    assert_eq!(admin.transfer(NodeId::new(1), Some(SHARD)), Ok(()));
    let attempts = attempts.iter().map(|count| count.load(Ordering::SeqCst));
    assert_eq!(Vec::from_iter(attempts), [3, 4]);
}

#[test]
fn a_transfer_that_fails_says_why() {
    let address = node(|peer| respond(peer, Request::TakeOver, NO_QUORUM));
    let admin = Admin::new(&cluster(&[address])).timeout(SHORT);
    let (node, stranger, shard) = (NodeId::new(1), NodeId::new(9), ShardId::new(2));
    let mut errors = (0..2000).map(|_| admin.transfer(node, None).unwrap_err());
    assert!(errors.any(|error| error.to_string().contains("cannot reach a quorum")));
    let error = AdminError::NoSuchNode(stranger);
    assert_eq!(admin.transfer(stranger, None), Err(error));
    let error = AdminError::NoSuchShard { shard, shards: 2 };
    assert_eq!(admin.transfer(node, Some(shard)), Err(error));
}

//! Feature levels, on a running node's connections.

use std::num::NonZeroU16;
use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};

use baton_core::protocol::TransferMessage;
use baton_netio::{
    BlockingConnection, Disk, Error, Hello, Levels, Limits, Listener, Local, MachineTag, Refusal,
    Service,
};
use baton_table::Table;
use baton_tuning::{Cluster, LocalCluster, NodeId, ShardId};

use super::{FrontEnds, Node};
use crate::env::NodeEnv;
use crate::runtime::{Backlog, Executor, LinkOptions, Links, Pass, PeerEvent};

const PATIENCE: Duration = Duration::from_secs(60);
const HELD_BACK: Levels = Levels::new(2, 1).for_machine(MachineTag::TABLE);
const LIMITS: Limits = Limits {
    frame_bytes: 4096,
    queue_bytes: 4096,
};

/// Runs `test` on a founded node with two shards.
fn with_node(max_level: u16, test: impl FnOnce(&NodeEnv)) {
    let (dir, id, mut found) = (tempfile::tempdir().unwrap(), NodeId::new(1), None);
    let mut cluster = Cluster::load(LocalCluster::new(1).write(dir.path()).unwrap()).unwrap();
    (cluster.shards, cluster.settings.upgrade.max_level) = (2, NonZeroU16::new(max_level));
    Node::format(&cluster, id).unwrap();
    let _node = Node::start_with_front_ends(
        &cluster,
        id,
        crate::Application::of::<Table>(),
        &mut |env, _, _| {
            found = Some(env.clone());
            Ok(FrontEnds::default())
        },
    )
    .unwrap();
    test(&found.unwrap());
}

fn hello(env: &NodeEnv, service: Service, shard: u16) -> Hello {
    env.hello(env.await_founding().unwrap(), service, ShardId::new(shard))
}

/// Links as shard 1 of the node has them.
fn links(env: &NodeEnv, nodes: Vec<baton_tuning::Node>) -> Links<TransferMessage> {
    let options = LinkOptions {
        nodes,
        hello: hello(env, Service::Peer, 1),
        credentials: env.keyring.as_peer.clone(),
        levels: env.levels.clone(),
        queue_bytes: LIMITS.queue_bytes,
        silence: PATIENCE,
    };
    Links::new(env.me, options)
}

#[test]
fn only_peers_that_lack_the_level_are_refused() {
    with_node(1, |env| {
        let dial = |service, shard, levels| {
            let mut hello = hello(env, service, shard);
            (hello.from, hello.to) = (Some(2), 1);
            let (address, keys) = (env.cluster.nodes[0].address.as_str(), &env.keyring.as_peer);
            BlockingConnection::dial_with_levels(address, &hello, keys, levels, LIMITS, PATIENCE)
                .map(|(connection, _)| connection)
        };
        let mut released = dial(Service::Recovery, 0, Levels::FIRST).unwrap();
        assert_eq!(released.peer_levels(), HELD_BACK);
        released.recv::<TransferMessage>(PATIENCE).unwrap();

        let mut links = links(env, Vec::new());
        links.require_level(2);
        links.require_level(1);
        // It answers, so that silence is not what closes the connection.
        while released.recv::<TransferMessage>(PATIENCE).is_ok() {
            _ = released.send(&TransferMessage::Ping);
        }
        for service in [Service::Peer, Service::Recovery] {
            let refused = dial(service, 1, Levels::FIRST).err();
            assert!(matches!(
                refused,
                Some(Error::Refused(Refusal::Level { needed: 2, .. }))
            ));
            dial(service, 1, HELD_BACK).unwrap();
        }
        dial(Service::Peer, 0, Levels::FIRST).unwrap();
        for service in [Service::Client, Service::Admin, Service::Backup] {
            dial(service, 1, Levels::FIRST).unwrap();
        }
    });
}

#[test]
fn a_dialled_peer_that_lacks_the_level_stays_down() {
    with_node(1, |env| {
        let mut listener = Listener::bind("127.0.0.1:0").unwrap();
        let mut peer = env.cluster.nodes[0].clone();
        peer.id = NodeId::new(2);
        peer.address = listener.local_addr().to_string().parse().unwrap();
        let local = Local {
            cluster: env.cluster.name.clone(),
            cluster_id: env.await_founding(),
            shards: 2,
            node: 2,
            disk: Disk::default(),
            peers: vec![1],
        };
        let (mut links, mut events, mut accepted) = (links(env, vec![peer]), vec![], vec![]);
        links.set_members([]);
        let start = Instant::now();
        let pass = |cx: &mut Context<'_>, _| {
            accepted.extend(listener.poll(Duration::from_millis(1), |hello| local.check(hello))?);
            links.receive(cx, Instant::now(), &mut events);
            if links.are_all_up() {
                links.require_level(2);
            }
            assert!(start.elapsed() < PATIENCE);
            // By the third call, the second has been judged.
            Ok::<_, Error>(match accepted.len() {
                3.. => Pass::Done(()),
                _ => Pass::Continue(Backlog::Remains),
            })
        };
        let executor = Executor::new(None).unwrap();
        executor.run(&Arc::default(), || Ok(pass)).unwrap();
        assert!(
            accepted
                .iter()
                .all(|it| it.stream.peer_levels() == HELD_BACK)
        );
        assert!(matches!(
            events[..],
            [(_, PeerEvent::Up(levels)), (_, PeerEvent::Down)] if levels == Levels::FIRST
        ));
    });
}

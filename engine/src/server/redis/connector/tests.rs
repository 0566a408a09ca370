#[path = "../../../../tests/security/certificates.rs"]
mod certificates;

use std::fs;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use baton_client::Client;
use baton_core::protocol::Response;
use baton_netio::{Limits, decode};
use baton_table::{Query, Table};
use baton_tuning::{Cluster, LocalCluster, NodeId, ShardId};
use futures_lite::future::poll_fn;

use super::ShardConnector;
use crate::node::{FrontEnds, Node};
use crate::runtime::{Backlog, Executor, Notifier, Pass};

const LIMITS: Limits = Limits {
    frame_bytes: 4096,
    queue_bytes: 4096,
};

#[test]
fn a_front_end_dials_a_node_with_its_own_nodes_credentials() {
    let (dir, patience) = (tempfile::tempdir().unwrap(), Duration::from_secs(60));
    certificates::write(dir.path(), "127.0.0.1");
    fs::write(dir.path().join("secret"), "a secret of some length").unwrap();
    fs::write(dir.path().join("password"), "a password\n").unwrap();
    let batch = LocalCluster::new(1)
        .set("security", "secret_file", "secret")
        .set("security", "password_file", "password")
        .set("security", "tls_clients", true)
        .set("security", "authority_file", "ca.pem")
        .set("security", "certificate_file", "node.pem")
        .set("security", "key_file", "node.key");
    let cluster = Cluster::load(batch.write(dir.path()).unwrap()).unwrap();
    let (id, shard, mut connector) = (NodeId::new(1), ShardId::new(0), None);
    Node::format(&cluster, id).unwrap();
    let _node = Node::start_with_front_ends(
        &cluster,
        id,
        crate::Application::of::<Table>(),
        &mut |env, queues, _| {
            connector = Some(ShardConnector::new(env, queues.clone()));
            Ok(FrontEnds::default())
        },
    )
    .unwrap();
    let client = Client::builder(&cluster).timeout(patience).build().unwrap();
    client.read(shard, &Query::Len.to_vec()).wait().unwrap();

    let connector = connector.unwrap();
    let password = connector.keyring.password.as_ref().unwrap();
    assert!(password.matches(b"a password") && !password.matches(b"a password\0"));
    let mut greeting = Box::pin(async {
        let mut connection = connector.dial(id, shard, LIMITS, patience).await?;
        decode::<Response>(&poll_fn(|cx| connection.poll_recv(cx)).await?)
    });
    let executor = Executor::new(None).unwrap();
    let response = executor.run(&Arc::<Notifier>::default(), || {
        // A backlog keeps the executor turning.
        Ok(
            move |cx: &mut Context<'_>, _| match greeting.as_mut().poll(cx) {
                Poll::Ready(response) => response.map(Pass::Done),
                Poll::Pending => Ok(Pass::Continue(Backlog::Remains)),
            },
        )
    });
    assert_eq!(response.unwrap(), Response::Greeting { coordinator: None });
}

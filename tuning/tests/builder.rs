//! A cluster that is described in code is the one that its file would give.

use std::net::SocketAddr;
use std::path::Path;

use baton_tuning::{Cluster, ClusterBuilder, NodeId, Profile};

#[test]
fn the_builder_agrees_with_the_file_in_any_order_of_calls() {
    let text = "name = 'orders'\nprofile = 'paper'\nshards = 4
        log.segment_bytes = '1MB'
        cores.threads = 2
        [[node]]\nid = 1\naddress = '10.0.0.1:1'\ndata = 'd'
        [[node]]\nid = 2\naddress = 'db2:1'\ndata = 'd'\nlisten = '0.0.0.0:1'
        redis = 'db2:2'\nadmin = 'db2:3'\ncores.recovery = 1\nkey_file = 'own'
        [security]\ntls_peers = true
        authority_file = 'a'\ncertificate_file = 'c'\nkey_file = 'k'";
    let parsed = Cluster::parse(text, Path::new("")).unwrap();
    let threads = 2;
    let built = Cluster::builder("orders")
        .node_with(2, "db2:1", "d", |node| {
            let node = node.listen("0.0.0.0:1").redis("db2:2").admin("db2:3");
            node.cores(|cores| cores.recovery = Some(1))
                .tls(|tls| tls.key_file = Some("own".into()))
        })
        .node(NodeId::new(1), SocketAddr::from(([10, 0, 0, 1], 1)), "d")
        .settings(|settings| settings.log.segment_bytes = 1_000_000)
        .settings(|settings| settings.cores.threads = Some(threads))
        .security(|security| {
            security.tls_peers = true;
            security.tls.authority_file = Some("a".into());
            security.tls.certificate_file = Some("c".into());
            security.tls.key_file = Some("k".into());
        })
        .profile(Profile::Paper)
        .shards(4)
        .build();
    assert_eq!(format!("{:?}", built.unwrap()), format!("{parsed:?}"));
}

#[test]
fn bad_input_is_reported_by_build() {
    let refused = |builder: ClusterBuilder, words: &str| {
        let message = builder.build().unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    };
    let one = || Cluster::builder("one").node(1, "db1:1", "d");
    refused(Cluster::builder("none"), "1 to 7 nodes, not 0");
    refused(one().shards(0), "`shards`");
    refused(
        one().node(2, "db2", "d"),
        "node 2: `node.address`: \"db2\" has no port",
    );
    refused(
        one().node_with(2, "db2:1", "d", |node| node.admin("db2:0")),
        "node 2: `node.admin`",
    );
    refused(
        one().settings(|it| it.log.segment_bytes = u64::MAX),
        "`log.segment_bytes`",
    );
}

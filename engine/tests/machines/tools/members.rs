//! Changing the members.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use baton_engine::config::Budget;
use baton_engine::table::Table;
use baton_engine::*;

use super::program::Program::{Baton, Ledgerd};
use super::{Site, assert_mentions, store};
use crate::bed::*;
use crate::ledger::Query;

const FOURTH: NodeId = NodeId::new(4);

fn is_ready(site: &Site, node: NodeId) -> bool {
    let address = site.cluster.node(node).unwrap().admin.as_ref().unwrap();
    let (mut stream, mut answer) = (TcpStream::connect(address.as_str()).unwrap(), String::new());
    stream
        .write_all(b"GET /readyz HTTP/1.1\r\nConnection: close\r\n\r\n")
        .unwrap();
    stream.read_to_string(&mut answer).is_ok() && answer.contains(" 200 ")
}

#[test]
fn a_read_replica_serves_and_never_votes_even_when_replaced() {
    let (site, application) = (
        Site::new(LocalCluster::new(4).admin(true)),
        store::application(),
    );
    let (_founders, client) = (site.found(3, &application), site.client_of(1));
    add(&client, 0..3);
    let added = site
        .ask(Ledgerd, "member add --read-replica --node 4")
        .success();
    assert_mentions(&added, &["`ledgerd serve`", "never votes"]);
    let tools = site.tools(&application);
    assert_eq!(
        tools.add_read_replica(FOURTH).unwrap(),
        MemberChange::AlreadySo
    );
    assert_eq!(
        tools.add_voter(FOURTH).unwrap_err().kind(),
        ToolErrorKind::Refused
    );

    let check = |count: usize| {
        let (_node, local) = (site.start(4, &application), site.client_of(4));
        eventually(|| is_ready(&site, FOURTH));
        let mut watch = local.watch(SHARD, StreamPosition::START).unwrap();
        // A joiner would be promoted during these.
        add(&client, count - 20..count);
        assert_eq!(all(&local), texts(0..count));
        assert_eq!(
            local.read_local(SHARD, &Query::All).wait().unwrap(),
            texts(0..count)
        );
        for text in texts(0..count) {
            assert_eq!(watch.wait_for(DEADLINE).unwrap().unwrap().1, text);
        }
        for node in 1..=4 {
            eventually(|| {
                site.status(node).is_some_and(|it| {
                    (it.voters.len(), it.voter, &it.read_replicas[..])
                        == (3, node != 4, &[FOURTH][..])
                })
            });
        }
        eventually(|| site.ask(Baton, "status").success().contains("read replica"));
    };
    check(23);
    fs::remove_dir_all(site.data(4)).unwrap();
    assert_mentions(
        &site.ask(Ledgerd, "member replace --node 4").success(),
        &["never votes"],
    );
    check(43);
}

#[test]
fn a_new_directory_is_for_the_clusters_state_machine_alone() {
    let (site, application) = (Site::new(LocalCluster::new(2)), store::application());
    let _founders = site.found(1, &application);
    add(&site.client_of(1), 0..1);
    let added = site.ask(Baton, "member add --node 2").success();
    assert!(
        added.contains("\"ledger\"") && !added.contains("serve"),
        "{added}"
    );
    (site.ask(Baton, "serve --node 2")).assert_fails(1, &["\"ledger\"", "\"baton-table\""]);

    let site = Site::new(LocalCluster::new(2));
    let _founders = site.found(1, &Application::of::<Table>());
    site.builder()
        .build()
        .unwrap()
        .read(SHARD, b"")
        .wait()
        .unwrap();
    (site.ask(Ledgerd, "member add --node 2")).assert_fails(1, &["\"ledger\"", "\"baton-table\""]);
    let error = site
        .tools(&application)
        .add_voter(NodeId::new(2))
        .unwrap_err();
    assert_eq!(error.kind(), ToolErrorKind::WrongMachine);
    assert!(!site.data(2).exists());
}

#[test]
fn a_voter_is_added_rebuilt_and_removed_from_rust() {
    let (site, application) = (Site::new(LocalCluster::new(4)), store::application());
    let (_founders, tools) = (site.found(3, &application), site.tools(&application));
    add(&site.client_of(1), 0..3);
    assert_eq!(
        tools.add_voter(NodeId::new(5)).unwrap_err().kind(),
        ToolErrorKind::Config
    );
    assert_eq!(tools.add_voter(FOURTH).unwrap(), MemberChange::Made);
    let _fourth = site.start(4, &application);
    eventually(|| site.status(4).is_some_and(|it| it.voter));
    assert_eq!(tools.move_member(FOURTH).unwrap(), MemberChange::AlreadySo);

    let (admin, budget) = (
        Admin::new(&site.cluster).timeout(DEADLINE),
        Budget::BytesPerSecond(1 << 26),
    );
    let answer = admin.set_budget(Some(FOURTH), budget).unwrap().remove(0);
    assert_eq!(answer.shards.unwrap()[0].budget, budget);
    assert_eq!(admin.rebuild(FOURTH, Some(SHARD)).unwrap(), [SHARD]);
    assert_eq!(all(&site.client_of(4)), texts(0..3));

    assert_eq!(tools.remove_member(FOURTH).unwrap(), MemberChange::Made);
    eventually(|| site.status(1).is_some_and(|it| it.voters.len() == 3));
}

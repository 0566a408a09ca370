//! How a client finds a node.

use crate::harness::{Testbed, assert_mentions, wait_until};
use crate::resp::{Redis, address, cluster};

#[test]
fn a_node_names_itself_and_its_peers_until_it_is_cut_off() {
    let mut bed = Testbed::running(cluster(3));
    let (mut redis, ask) = (Redis::connect(&bed, 1), "SENTINEL GET-MASTER-ADDR-BY-NAME");
    let own = format!("[{}]", address(&bed, 1).replace(':', ", "));
    let usual = format!("{ask} mymaster");
    wait_until("its own name", || redis.call(&usual) == own);
    redis.check(&[
        (&format!("{ask} {}", bed.cluster.name), &own),
        (&format!("{ask} other"), "*-1"),
        (
            "SENTINEL MASTER other",
            "-ERR No such master with that name",
        ),
        ("SENTINEL REPLICAS mymaster", "[]"),
        ("ROLE", "[master, :0, []]"),
    ]);
    let peers = [2, 3].map(|node| format!("ip, {},", address(&bed, node).replace(':', ", port, ")));
    assert_mentions(
        &redis.call("SENTINEL SENTINELS mymaster"),
        &[&peers[0], &peers[1]],
    );

    bed.kill(2);
    bed.kill(3);
    wait_until("no name", || redis.call(&usual) == "*-1");
    assert_mentions(&redis.call("SENTINEL MASTERS"), &["flags, master,s_down"]);
}

//! Nodes that are dialled at another address than the one that they bind.

use std::fs;

use baton_engine::Cluster;

use crate::harness::{Proxy, TableClient, Testbed, assert_mentions, confine, local, run};

/// A host name which the resolver turns into 127.0.0.1 without asking a name server.
const LOOPBACK_NAME: &str = "0x7f000001";

/// Has node `id` dialled at `address`, and returns the address that it had.
fn readdress(bed: &Testbed, id: u16, address: &str, more: &str) -> String {
    let own = bed.address(id);
    let more = more.replace("OWN", &own);
    bed.edit_file(&format!("\"{own}\""), &format!("\"{address}\"\n{more}"));
    own
}

#[test]
fn a_cluster_runs_behind_forwarded_ports() {
    let mut bed = Testbed::unformatted(local(3));
    let forward = |id| {
        let proxy = Proxy::to(bed.address(id));
        let bound = readdress(&bed, id, &proxy.address.to_string(), "listen = \"OWN\"");
        (id, proxy, bound)
    };
    let nodes = [1, 2, 3].map(forward);
    bed.cluster = Cluster::load(&bed.file).unwrap();
    for id in bed.ids() {
        run(bed.node_command("init", id)).success();
    }
    bed.start_all();
    for (id, proxy, bound) in nodes.iter() {
        bed.client_of(*id).set("key", "value");
        let addresses = format!("address={} bound={bound}", proxy.address);
        assert_mentions(&bed.log(*id), &[&addresses]);
        let report = run(bed.node_command("doctor", *id)).success();
        assert_mentions(&report, &[&format!("listen         {bound} binds {bound}")]);
    }
}

#[test]
fn a_name_that_is_loopback_on_its_own_host_is_warned_of_until_listen_is_set() {
    let mut bed = Testbed::formatted(local(1).set("security", "insecure", true));
    let name = bed.address(1).replace("127.0.0.1", LOOPBACK_NAME);
    let (file, bound) = (fs::read(&bed.file).unwrap(), readdress(&bed, 1, &name, ""));
    let warning = format!("{name} is {bound} on this host");
    let report = run(bed.node_command("doctor", 1)).success();
    assert_mentions(&report, &["warn  address", &warning, "set `listen`"]);
    bed.start(1);
    assert_mentions(&bed.log(1), &[&warning, &format!("bound={bound}")]);
    bed.stop(1);

    fs::write(&bed.file, file).unwrap();
    readdress(&bed, 1, &name, "listen = \"OWN\"");
    bed.start(1);
    assert!(!bed.log(1).contains(&warning));
}

#[test]
fn listen_beyond_loopback_needs_a_secret() {
    let bed = Testbed::unformatted(local(1));
    readdress(&bed, 1, &bed.address(1), "listen = \"192.0.2.1:7101\"");
    run(bed.node_command("serve", 1)).assert_fails(1, &["192.0.2.1:7101", "set `secret_file`"]);
}

/// The service gives up only on status 2.
#[test]
fn a_name_or_address_that_the_host_lacks_for_now_ends_with_status_1() {
    for address in ["db1.invalid:7101", "192.0.2.1:7101"] {
        let bed = Testbed::formatted(local(1).set("security", "insecure", true));
        readdress(&bed, 1, address, "");
        let [serve, doctor] = ["serve", "doctor"].map(|verb| {
            let mut command = bed.node_command(verb, 1);
            confine::block_name_servers(&mut command);
            run(command)
        });
        serve.assert_fails(1, &["cannot listen on", address, "`listen`"]);
        doctor.assert_fails(1, &["see address"]);
        assert_mentions(&doctor.stdout, &["FAIL  address", address]);
    }
}

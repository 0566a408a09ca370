//! `SENTINEL`. Any node serves any key, so each is a sentinel that names itself as the master, and a
//! client that has lost its node is served by the next one that it asks.

use baton_table::redis::args::Args;
use baton_table::redis::catalog::{Command, Word};
use baton_table::redis::output::{Handled, Output};
use baton_tuning::Node;

use super::subcommands::help;
use crate::server::redis::shared::Shared;

/// The master's name in most clients' examples and defaults. The cluster's own name does as well.
const USUAL_NAME: &str = "mymaster";

/// `args` are those after its name.
pub(super) fn sentinel(args: Args<'_>, out: &mut Output, shared: &Shared) -> Handled {
    let (subcommand, rest) = (Word::of(args.at(0)), args.from(1));
    let mut names = vec![shared.cluster.name.as_str(), USUAL_NAME];
    names.dedup();
    let named = names
        .iter()
        .find(|it| { rest }.next() == Some(it.as_bytes()));
    let name = || named.ok_or("ERR No such master with that name");
    match (subcommand.as_bytes(), rest.len()) {
        (b"get-master-addr-by-name", 1) => match address(shared.node()) {
            Some((host, port)) if named.is_some() && !shared.is_cut_off() => {
                out.array(2);
                out.bulk(host);
                out.bulk(port.to_string());
            }
            _ => out.null_array(),
        },
        (b"masters", 0) => {
            out.array(names.len());
            names
                .iter()
                .for_each(|name| describe_master(name, out, shared));
        }
        (b"master", 1) => describe_master(name()?, out, shared),
        (b"replicas" | b"slaves", 1) => name().map(|_| out.array(0))?,
        (b"sentinels", 1) => {
            name()?;
            out.array(others(shared).count());
            others(shared).for_each(|node| describe(node, &id(node), "sentinel", Vec::new(), out));
        }
        (b"myid", 0) => out.bulk(id(shared.node())),
        _ => help(Command::Sentinel, out),
    }
    Ok(())
}

fn others(shared: &Shared) -> impl Iterator<Item = &Node> {
    (shared.cluster.nodes.iter()).filter(|it| it.id != shared.me && it.redis.is_some())
}

/// In the form of Redis's ids.
fn id(node: &Node) -> String {
    format!("{:040x}", node.id.get())
}

/// A node that takes Redis clients on every interface is reached by the host that its peers use.
fn address(node: &Node) -> Option<(&str, u16)> {
    let redis = node.redis.as_ref()?;
    let is_wildcard = (redis.host().parse()).is_ok_and(|it: std::net::IpAddr| it.is_unspecified());
    Some((
        if is_wildcard {
            node.address.host()
        } else {
            redis.host()
        },
        redis.port(),
    ))
}

fn describe_master(name: &str, out: &mut Output, shared: &Shared) {
    let flags = if shared.is_cut_off() {
        "master,s_down"
    } else {
        "master"
    };
    let more = vec![
        ("role-reported", "master".to_owned()),
        ("num-slaves", "0".to_owned()),
        ("num-other-sentinels", others(shared).count().to_string()),
        ("quorum", "1".to_owned()),
    ];
    describe(shared.node(), name, flags, more, out);
}

fn describe(node: &Node, name: &str, flags: &str, more: Vec<(&str, String)>, out: &mut Output) {
    let (host, port) = address(node).unwrap_or_default();
    let fields = [
        ("name", name.to_owned()),
        ("ip", host.to_owned()),
        ("port", port.to_string()),
        ("runid", id(node)),
        ("flags", flags.to_owned()),
    ];
    out.map(fields.len() + more.len());
    for (field, value) in fields.into_iter().chain(more) {
        out.bulk(field);
        out.bulk(value);
    }
}

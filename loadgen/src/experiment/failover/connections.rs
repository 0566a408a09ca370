//! The measured client, and the nodes to which the kernel says that it is connected.

use std::collections::HashSet;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};
use baton_engine::{Client, NodeId};

use super::options::{Options, Place};
use crate::experiment::traffic;
use crate::testbed::Testbed;

/// How often in a row a trial may find the client or the coordinator in the wrong place.
pub(super) const MAX_ATTEMPTS: u32 = 20;

const SOCKETS: &str = "/proc/thread-self/net/tcp";
const ESTABLISHED: &str = "01";

/// A new client, which connects at `place` first.
pub(super) fn client(testbed: &Testbed, options: &Options, place: Place) -> Result<Client> {
    let client = traffic::client(testbed, &[]);
    Ok(match place {
        Place::OtherNode => client.nodes([options.last_node()]).build()?,
        Place::Coordinator => client.build()?,
    })
}

/// The nodes to which this process has a connection. No status request may be under way.
pub(super) fn connected_nodes(testbed: &Testbed) -> Result<Vec<NodeId>> {
    let files = fs::read_dir("/proc/self/fd").context("cannot list this process's files")?;
    let files = (files.flatten()).filter_map(|it| fs::read_link(it.path()).ok());
    let own: HashSet<_> = files.map(|it| it.display().to_string()).collect();
    let table = fs::read_to_string(SOCKETS).with_context(|| format!("cannot read {SOCKETS}"))?;
    let sockets = table.lines().filter_map(parse_established);
    let sockets = sockets.filter(|(_, inode)| own.contains(&format!("socket:[{inode}]")));
    let remotes: HashSet<_> = sockets.map(|(remote, _)| remote).collect();
    let mut nodes = Vec::new();
    for node in &testbed.cluster().nodes {
        if (node.address.to_string().to_socket_addrs()?).any(|it| remotes.contains(&it)) {
            nodes.push(node.id);
        }
    }
    Ok(nodes)
}

/// The far end and the inode of a socket that is connected.
fn parse_established(line: &str) -> Option<(SocketAddr, &str)> {
    let fields = Vec::from_iter(line.split_whitespace());
    let [_, _, remote, ESTABLISHED, _, _, _, _, _, inode, ..] = fields[..] else {
        return None;
    };
    let (ip, port) = remote.split_once(':')?;
    let ip = Ipv4Addr::from(u32::from_str_radix(ip, 16).ok()?.to_ne_bytes());
    Some(((ip, u16::from_str_radix(port, 16).ok()?).into(), inode))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_established_socket_has_a_far_end() {
        let ip = u32::from_ne_bytes([10, 77, 0, 1]);
        let line = |state| format!(" 0: 0:9C40 {ip:08X}:1BBC {state} 0:0 00:0 0 0 0 4711 1 0");
        let expected = ("10.77.0.1:7100".parse().unwrap(), "4711");
        assert_eq!(parse_established(&line("01")), Some(expected));
        assert_eq!(parse_established(&line("06")), None);
    }
}

//! The addresses that the node would bind.

use std::io;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};

use baton_netio::Error;
use baton_tuning::{Address, Node};

use super::finding::Finding;
use crate::node::check_reach;

/// Whether a process is running the node, and so has a right to its ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NodeState {
    Running,
    Stopped,
}

pub(super) fn check(node: &Node, state: NodeState) -> Vec<Finding> {
    let check = |(key, address): (_, &Address)| {
        let bound = match bind(address, state) {
            Ok(bound) => bound,
            Err(cause) => return Finding::fatal(key, Error::bind(address.as_str(), cause)),
        };
        match check_reach(node, bound) {
            Err(warning) if key == "address" => Finding::warning(key, warning),
            _ => Finding::fine(key, format_args!("{address} binds {bound}")),
        }
    };
    node.listeners().map(check).collect()
}

/// The first of the host's addresses that this machine has.
fn bind(address: &Address, state: NodeState) -> io::Result<SocketAddr> {
    let mut failure = io::ErrorKind::AddrNotAvailable.into();
    for target in address.to_socket_addrs()? {
        match TcpListener::bind(target) {
            Ok(_) => return Ok(target),
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => failure = error,
            Err(_) if state == NodeState::Running => return Ok(target),
            Err(error) => return Err(error),
        }
    }
    Err(failure)
}

//! etcd, with its timings set.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result};

use super::peer::{Node, Peer, Status, Timing};
use crate::compare::peers::etcd;
use crate::experiment::failover::options::System;

pub(super) const PEER: Peer = Peer {
    system: System::Etcd,
    program: "etcd",
    default: Timing::millis(100, 1000),
    // It refuses a timeout of less than five heartbeats.
    lower: &[
        Timing::millis(40, 200),
        Timing::millis(20, 100),
        Timing::millis(10, 50),
        Timing::millis(4, 20),
        Timing::millis(2, 10),
        Timing::millis(1, 5),
    ],
    client_port: Some(2379),
    command,
    status,
    protocol: etcd::open,
};

fn command(node: &Node<'_>) -> Command {
    let mut command = etcd::command(node.program, node.index, node.for_clients, node.members);
    command.args([
        format!("--heartbeat-interval={}", node.timing.heartbeat.as_millis()),
        format!("--election-timeout={}", node.timing.election.as_millis()),
        // The default since version 3.5.
        "--pre-vote=true".into(),
    ]);
    command
}

fn status(address: SocketAddr) -> Result<Status> {
    let metrics = etcd::metrics(address)?;
    let read = |name: &str| {
        let value = (metrics.lines()).find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        let value = value.and_then(|it| it.parse::<f64>().ok());
        (value.map(|it| it as u64)).with_context(|| format!("its metrics lack {name}"))
    };
    Ok(Status {
        leads: read("etcd_server_is_leader")? == 1,
        term: read("etcd_server_leader_changes_seen_total")?,
        applied: read("etcd_server_proposals_applied_total")?,
    })
}

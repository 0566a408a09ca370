//! What each peer's module provides, and what it is given.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use baton_tuning::{Address, Cluster, LocalCluster};
use tempfile::TempDir;

use super::drive::Protocol;

/// All that sets one peer apart.
pub(super) struct Peer {
    pub program: &'static str,
    /// The commands that run its nodes.
    pub commands: fn(&Path, &Layout) -> Result<Vec<Command>>,
    /// The address that is best for writes. It fails while there is none yet.
    pub leader: fn(&Layout) -> Result<SocketAddr>,
    pub protocol: fn(&mut Vec<u8>) -> Box<dyn Protocol>,
    /// The loads among which its best is sought, each as connections and depth.
    pub shapes: [(usize, usize); 5],
}

/// A directory, and loopback addresses for up to three nodes.
pub(super) struct Layout {
    pub dir: TempDir,
    pub for_clients: Vec<SocketAddr>,
    pub for_peers: Vec<SocketAddr>,
}

impl Layout {
    /// Borrows the ports of a cluster that is never started, since nobody else is given those.
    pub fn new(parent: &Path) -> Result<Self> {
        let dir = TempDir::new_in(std::path::absolute(parent)?)?;
        let nodes = Cluster::load(LocalCluster::new(3).redis(true).write(dir.path())?)?.nodes;
        let loopback = |address: &Address| SocketAddr::from((Ipv4Addr::LOCALHOST, address.port()));
        let redis = nodes.iter().flat_map(|it| &it.redis);
        Ok(Self {
            dir,
            for_clients: redis.map(loopback).collect(),
            for_peers: nodes.iter().map(|it| loopback(&it.address)).collect(),
        })
    }
}

/// The first line of `input` without its CRLF, and its length with it.
pub(super) fn line(input: &[u8]) -> Option<(&[u8], usize)> {
    let length = input.iter().position(|&byte| byte == b'\n')? + 1;
    Some((input[..length].trim_ascii_end(), length))
}

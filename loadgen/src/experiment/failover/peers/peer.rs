//! What each other system's module provides.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use crate::compare::peers::Protocol;
use crate::experiment::failover::options::System;

pub(super) struct Peer {
    pub system: System,
    pub program: &'static str,
    pub default: Timing,
    /// The timings among which its best is sought, from the highest down.
    pub lower: &'static [Timing],
    /// The port at which it takes clients, if not that of its members.
    pub client_port: Option<u16>,
    pub command: fn(&Node<'_>) -> Command,
    pub status: fn(SocketAddr) -> Result<Status>,
    /// Opens a connection's protocol, and appends its greeting.
    pub protocol: fn(&mut Vec<u8>) -> Box<dyn Protocol>,
}

/// A node that is to be started.
pub(super) struct Node<'a> {
    pub program: &'a Path,
    /// Its place in `members`.
    pub index: usize,
    pub members: &'a [SocketAddr],
    pub for_clients: SocketAddr,
    pub timing: Timing,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    pub heartbeat: Duration,
    /// Both systems wait between this and twice as long.
    pub election: Duration,
}

/// What a node says of itself.
#[derive(Clone, Copy, Debug)]
pub(super) struct Status {
    pub leads: bool,
    /// A count that rises with each new leader.
    pub term: u64,
    pub applied: u64,
}

/// One node's time as the leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Leadership {
    pub node: usize,
    pub term: u64,
}

impl Timing {
    pub const fn millis(heartbeat: u64, election: u64) -> Self {
        Self {
            heartbeat: Duration::from_millis(heartbeat),
            election: Duration::from_millis(election),
        }
    }
}

impl Display for Timing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [heartbeat, election] = [self.heartbeat, self.election].map(|it| it.as_millis());
        write!(f, "{heartbeat}/{election} ms")
    }
}

impl Status {
    /// That of `node`, whose status this is, if it leads.
    pub fn leadership(self, node: usize) -> Option<Leadership> {
        let term = self.term;
        self.leads.then_some(Leadership { node, term })
    }
}

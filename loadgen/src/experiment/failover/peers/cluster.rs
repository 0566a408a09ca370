//! The nodes of another system, each in its namespace.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use baton_engine::NodeId;
use rustix::process::Signal;
use tempfile::TempDir;

use super::Subject;
use super::peer::{Leadership, Node, Status, Timing};
use crate::experiment::failover::fault::Fault;
use crate::interrupt::{Probe, wait_for};
use crate::testbed::{PATIENCE, Process};

/// Several of the longest election timeouts. A cluster that takes longer has no stable timing.
const ELECTION_LIMIT: Duration = Duration::from_secs(15);

pub(super) struct Cluster<'a> {
    subject: &'a Subject<'a>,
    // Fields drop in order: the nodes must be gone before their directory is removed.
    nodes: Vec<Process>,
    _dir: TempDir,
    for_clients: Vec<SocketAddr>,
    isolated: Option<NodeId>,
}

fn id(index: usize) -> NodeId {
    NodeId::new(index as u16 + 1)
}

impl<'a> Cluster<'a> {
    pub fn start(subject: &'a Subject<'a>, timing: Timing) -> Result<Self> {
        let (peer, bridge) = (subject.peer, subject.bridge);
        let dir = TempDir::new_in(subject.dir)?;
        let members = (0..subject.options.nodes.into()).map(|index| bridge.address(id(index)));
        let members = members.collect::<Result<Vec<_>>>()?;
        let for_clients = (members.iter())
            .map(|it| SocketAddr::new(it.ip(), peer.client_port.unwrap_or(it.port())));
        let (for_clients, mut nodes) = (Vec::from_iter(for_clients), Vec::new());
        for (index, &for_clients) in for_clients.iter().enumerate() {
            let wanted = (peer.command)(&Node {
                program: &subject.program,
                index,
                members: &members,
                for_clients,
                timing,
            });
            // A peer takes settings from its environment too, so it gets only its own.
            let mut command = std::process::Command::new(wanted.get_program());
            command
                .args(wanted.get_args())
                .env_clear()
                .current_dir(&dir);
            command.envs(wanted.get_envs().filter_map(|(name, it)| Some((name, it?))));
            let _entered = bridge.enter(id(index))?;
            nodes.push(Process::spawn(
                command,
                &dir.path().join(format!("{index}.log")),
            )?);
        }
        Ok(Self {
            subject,
            nodes,
            _dir: dir,
            for_clients,
            isolated: None,
        })
    }

    pub fn for_clients(&self) -> &[SocketAddr] {
        &self.for_clients
    }

    pub fn status(&self, node: usize) -> Result<Status> {
        (self.subject.peer.status)(self.for_clients[node])
    }

    /// Waits until every node has joined, and one of them leads.
    pub fn await_leader(&mut self) -> Result<Leadership> {
        wait_for("a leader", ELECTION_LIMIT, || {
            self.nodes
                .iter_mut()
                .try_for_each(Process::ensure_running)?;
            Ok((self.leader()).map_or_else(|it| Probe::Pending(format!("{it:#}")), Probe::Ready))
        })
    }

    /// Returns once `node` can answer no more.
    pub fn inject(&mut self, fault: Fault, node: usize) -> Result<()> {
        match fault {
            Fault::Crash => {
                drop(self.nodes.remove(node));
                Ok(())
            }
            Fault::Partition => self.subject.bridge.isolate(*self.isolated.insert(id(node))),
            Fault::Freeze => {
                self.nodes[node].signal(Signal::STOP)?;
                self.nodes[node].wait_until_stopped(PATIENCE)
            }
        }
    }

    fn leader(&self) -> Result<Leadership> {
        let mut leaders = Vec::new();
        for node in 0..self.for_clients.len() {
            let status = self.status(node)?;
            ensure!(status.applied > 0, "node {} has applied nothing", id(node));
            leaders.extend(status.leadership(node));
        }
        ensure!(leaders.len() == 1, "{} nodes lead", leaders.len());
        Ok(leaders[0])
    }
}

impl Drop for Cluster<'_> {
    fn drop(&mut self) {
        // The next cluster has the same network. If this fails, that one finds no leader.
        if let Some(node) = self.isolated {
            let _ = self.subject.bridge.rejoin(node);
        }
    }
}

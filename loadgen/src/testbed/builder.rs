//! Setting a testbed up.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result};
use baton_engine::{Cluster, NodeId};
use baton_tuning::LocalCluster;

use super::{Bridge, LinkRate, Testbed, scratch_dir};

/// How the nodes of a testbed are connected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Network {
    /// Free ports on 127.0.0.1. Needs no root.
    #[default]
    Loopback,
    /// A network namespace per node, on shaped links that can be cut. Needs root.
    Namespaces,
}

#[derive(Clone, Debug)]
#[must_use]
pub struct TestbedBuilder {
    nodes: u8,
    spares: u8,
    cluster: LocalCluster,
    network: Network,
    link: LinkRate,
    parent: Option<PathBuf>,
    program: Option<PathBuf>,
}

impl Testbed {
    /// Starts on a testbed of 1, 3, 5 or 7 nodes.
    pub fn builder(nodes: u8) -> TestbedBuilder {
        TestbedBuilder {
            nodes,
            spares: 0,
            cluster: LocalCluster::new(nodes.into()).name("testbed"),
            network: Network::default(),
            link: LinkRate::default(),
            parent: None,
            program: None,
        }
    }
}

impl TestbedBuilder {
    /// Changes the cluster file: its shards, profile and settings.
    pub fn configure(mut self, change: impl FnOnce(LocalCluster) -> LocalCluster) -> Self {
        self.cluster = change(self.cluster);
        self
    }

    /// Leaves the last nodes out of the cluster and its file, to be added later.
    pub fn spares(mut self, spares: u8) -> Self {
        self.spares = spares;
        self
    }

    /// Chooses the network. The default is loopback.
    pub fn network(mut self, network: Network) -> Self {
        self.network = network;
        self
    }

    /// The rate of each node's link, in namespaces. The default is 1 Gbit/s.
    pub fn link(mut self, link: LinkRate) -> Self {
        self.link = link;
        self
    }

    /// Where the testbed makes its directory. See [`scratch_dir`] for the default.
    pub fn parent_dir(mut self, parent: Option<PathBuf>) -> Self {
        self.parent = parent;
        self
    }

    /// The `baton-loadgen` that runs the nodes. The default is this program, so tests must set it.
    pub fn program(mut self, program: impl Into<PathBuf>) -> Self {
        self.program = Some(program.into());
        self
    }

    /// Formats and starts every node, and waits until the cluster serves.
    pub fn start(self) -> Result<Testbed> {
        let founders = self.nodes.saturating_sub(self.spares).into();
        let mut testbed = self.lay_out()?;
        testbed.list(&testbed.nodes()[..founders])?;
        for node in testbed.nodes() {
            testbed.baton(&["init", "--node", &node.to_string()])?;
        }
        for node in testbed.nodes() {
            testbed.start(node)?;
        }
        // A new cluster raises its feature level, which takes an election.
        for node in testbed.nodes() {
            testbed.wait_until(node, "reach its level", |it| it.level == it.max_level)?;
        }
        testbed.wait_until_ready()?;
        Ok(testbed)
    }

    fn lay_out(self) -> Result<Testbed> {
        let (bridge, cluster) = match self.network {
            Network::Loopback => (None, self.cluster),
            Network::Namespaces => {
                let bridge = Bridge::with_link(self.nodes, self.link)?;
                let addresses = (1..=self.nodes).map(|id| bridge.address(NodeId::new(id.into())));
                let cluster = self.cluster.addresses(addresses.collect::<Result<_>>()?);
                // Nothing but the testbed can reach these addresses.
                (Some(bridge), cluster.set("security", "insecure", true))
            }
        };
        let program = self.program.map_or_else(std::env::current_exe, Ok);
        let dir = scratch_dir(self.parent.as_deref())?;
        let file = cluster.write(dir.path())?;
        let (whole, text) = (Cluster::load(&file)?, std::fs::read_to_string(&file));
        Ok(Testbed {
            running: BTreeMap::new(),
            lives: BTreeMap::new(),
            bridge,
            cluster: whole.clone(),
            whole,
            whole_text: text.with_context(|| format!("cannot read {}", file.display()))?,
            file,
            program: program.context("cannot find this program's own file")?,
            dir,
        })
    }
}

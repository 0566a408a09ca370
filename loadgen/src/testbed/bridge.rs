//! A private network: a namespace for each node and one for the clients, joined by a bridge in
//! yet another. Nothing is added to the host's own namespace.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result, ensure};
use baton_engine::NodeId;

use super::LinkRate;
use super::namespace::{Entered, Namespace};

const PORT: u16 = 7100;

/// The bytes that have crossed a host's link, headers included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// From the host, whether or not they then vanished in a cut.
    pub sent: u64,
    pub received: u64,
}

/// The network of a namespace testbed. A node's link is shaped each way, and that of the clients
/// is not.
#[derive(Debug)]
pub struct Bridge {
    switch: Namespace,
    /// The clients, then the nodes by id.
    hosts: Vec<Namespace>,
    link: LinkRate,
}

impl Bridge {
    /// A network for nodes 1 to `nodes`, at 1 Gbit/s. It needs root, `ip` and `tc`.
    pub fn new(nodes: u8) -> Result<Self> {
        Self::with_link(nodes, LinkRate::default())
    }

    /// The same, with links of this rate.
    pub fn with_link(nodes: u8, link: LinkRate) -> Result<Self> {
        let hosts = (0..=nodes).map(|_| Namespace::new());
        let bridge = Self {
            switch: Namespace::new()?,
            hosts: hosts.collect::<Result<_>>()?,
            link,
        };
        bridge.switch.run("ip link add switch up type bridge")?;
        bridge.indexes().try_for_each(|it| bridge.plug_in(it))?;
        bridge.heal_all()?;
        Ok(bridge)
    }

    /// The rate that every node's link was made with.
    pub fn link(&self) -> LinkRate {
        self.link
    }

    /// Gives the link of one node another rate, in both directions.
    pub fn reshape(&self, node: NodeId, link: LinkRate) -> Result<()> {
        self.shape(self.index(node)?, link)
    }

    pub fn address(&self, node: NodeId) -> Result<SocketAddr> {
        Ok((ip(self.index(node)?), PORT).into())
    }

    /// Moves this thread to `node`, or without one to where the clients are.
    pub fn enter(&self, node: impl Into<Option<NodeId>>) -> Result<Entered> {
        let index = node.into().map_or(Ok(0), |node| self.index(node))?;
        self.namespace(index).enter()
    }

    /// Makes the packets from `from` to `to` vanish. Neither end is told, and those in the other
    /// direction still arrive.
    pub fn cut_one_way(&self, from: NodeId, to: NodeId) -> Result<()> {
        let (from, to) = (self.index(from)?, self.index(to)?);
        // A bridge drops a frame that is addressed to the port it came from.
        self.address_frames(from, to, from)
    }

    /// Cuts both directions between two nodes.
    pub fn cut(&self, one: NodeId, other: NodeId) -> Result<()> {
        self.cut_one_way(one, other)?;
        self.cut_one_way(other, one)
    }

    /// Cuts a node's own link, so that it loses the other nodes and the clients in one instant.
    pub fn isolate(&self, node: NodeId) -> Result<()> {
        let index = self.index(node)?;
        // The node's end keeps its carrier, so it is not told.
        let line = format!("ip link set port{index} nomaster");
        self.switch.run(&line)
    }

    /// Undoes [`isolate`](Self::isolate).
    pub fn rejoin(&self, node: NodeId) -> Result<()> {
        self.attach(self.index(node)?)
    }

    /// Undoes the cuts between two nodes, in both directions.
    pub fn heal(&self, one: NodeId, other: NodeId) -> Result<()> {
        let (one, other) = (self.index(one)?, self.index(other)?);
        self.address_frames(one, other, other)?;
        self.address_frames(other, one, one)
    }

    /// Undoes every cut and isolation.
    pub fn heal_all(&self) -> Result<()> {
        for from in self.indexes() {
            self.attach(from)?;
            for to in self.indexes().filter(|&to| to != from) {
                self.address_frames(from, to, to)?;
            }
        }
        Ok(())
    }

    /// What has crossed the link of `node` since the network was made.
    pub fn traffic(&self, node: NodeId) -> Result<Traffic> {
        let _entered = self.enter(node)?;
        let path = "/proc/thread-self/net/dev";
        let table = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
        let row = (table.lines()).find_map(|line| line.trim_start().strip_prefix("eth0:"));
        let column = |index| row?.split_whitespace().nth(index)?.parse().ok();
        let counts = column(0).zip(column(8));
        let (received, sent) = counts.with_context(|| format!("{path} has no counts for eth0"))?;
        Ok(Traffic { sent, received })
    }

    fn plug_in(&self, index: u8) -> Result<()> {
        let (switch, host) = (&self.switch, self.namespace(index));
        let (mac, path) = (mac(index), host.path());
        switch.run(&format!(
            "ip link add port{index} up type veth peer name eth0 address {mac} netns {path}"
        ))?;
        host.run(&format!("ip address add {}/24 dev eth0", ip(index)))?;
        host.run("ip link set eth0 up")?;
        host.run("ip link set lo up")?;
        if index > 0 {
            self.shape(index, self.link)?;
        }
        Ok(())
    }

    fn shape(&self, index: u8, link: LinkRate) -> Result<()> {
        let (host, shaping) = (self.namespace(index), link.shaping());
        host.run(&format!("tc qdisc replace dev eth0 root {shaping}"))?;
        (self.switch).run(&format!("tc qdisc replace dev port{index} root {shaping}"))
    }

    fn attach(&self, index: u8) -> Result<()> {
        (self.switch).run(&format!("ip link set port{index} master switch"))
    }

    /// Has `from` put the hardware address of `via` on its packets for `to`. Being permanent, the
    /// entry also keeps a failed ARP request from revealing a cut.
    fn address_frames(&self, from: u8, to: u8, via: u8) -> Result<()> {
        let (ip, mac) = (ip(to), mac(via));
        let line = format!("ip neighbour replace {ip} lladdr {mac} dev eth0 nud permanent");
        self.namespace(from).run(&line)
    }

    fn indexes(&self) -> impl Iterator<Item = u8> {
        (0..self.hosts.len()).map(|index| index as u8)
    }

    fn index(&self, node: NodeId) -> Result<u8> {
        let known = (1..self.hosts.len()).contains(&node.get().into());
        ensure!(known, "the testbed has no node {node}");
        Ok(node.get() as u8)
    }

    fn namespace(&self, index: u8) -> &Namespace {
        &self.hosts[usize::from(index)]
    }
}

fn ip(index: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, if index == 0 { 254 } else { index })
}

fn mac(index: u8) -> String {
    format!("02:77:00:00:00:{index:02x}")
}

//! Deals one machine's cores to the threads of all the nodes on it.
//!
//! Each node works out the same deal from the same file, and so they spread without talking.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::{Core, Node, NodeId, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Shards,
    Recovery,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Thread {
    pub node: NodeId,
    pub role: Role,
    pub core: Core,
}

/// Places every thread of `nodes`. Cores that the file names but `topology` lacks are passed over.
pub(super) fn deal(nodes: &[&Node], shards: u16, topology: &Topology) -> Vec<Thread> {
    let mut machine = Machine {
        topology,
        shards: shards.into(),
        nodes: nodes.len(),
        threads: Vec::new(),
    };
    // What the file fixes goes first, so that the rest can keep away from it.
    for node in nodes {
        if let Some(core) = node.cores.recovery.and_then(|id| topology.core(id)) {
            machine.start(node, Role::Recovery, core);
        }
        if let Some(listed) = &node.cores.shards {
            machine.place_listed_shards(node, listed);
        }
    }
    for node in nodes.iter().filter(|node| node.cores.shards.is_none()) {
        machine.place_shards(node);
    }
    for node in nodes.iter().filter(|node| node.cores.recovery.is_none()) {
        machine.place_recovery(node);
    }
    machine.threads
}

struct Machine<'a> {
    topology: &'a Topology,
    shards: usize,
    nodes: usize,
    threads: Vec<Thread>,
}

impl Machine<'_> {
    /// Takes the listed cores in their order, except that busy ones come last.
    fn place_listed_shards(&mut self, node: &Node, listed: &[usize]) {
        let mut cores = Vec::from_iter(listed.iter().filter_map(|&id| self.topology.core(id)));
        cores.sort_by_key(|&core| self.load(Role::Shards, core).on_core);
        for core in cores.into_iter().take(self.wanted_threads(node)) {
            self.start(node, Role::Shards, core);
        }
    }

    fn place_shards(&mut self, node: &Node) {
        let mut free = self.topology.cores().to_vec();
        if free.len() > 1 {
            free.retain(|core| Some(core.id) != node.cores.recovery);
        }
        let home = self.roomiest_numa_node();
        for _ in 0..self.wanted_threads(node) {
            let Some(core) = free.iter().copied().min_by_key(|&core| {
                let shards = self.load(Role::Shards, core);
                let recovery = self.load(Role::Recovery, core);
                let on_core = (shards.on_core, recovery.on_core);
                let crowding = self.crowding_rank(core);
                (on_core, shards, recovery, Some(core.numa) != home, crowding)
            }) else {
                return;
            };
            free.retain(|other| *other != core);
            self.start(node, Role::Shards, core);
        }
    }

    /// Where the nodes outnumber the cores, the first node is the last to share, since it is the
    /// likeliest coordinator. It gets the last core, because other programs tend to run on the first.
    fn crowding_rank(&self, core: Core) -> Option<impl Ord + use<>> {
        let on_core = self.threads.iter().filter(|it| it.core.id == core.id);
        let first_node = on_core.map(|thread| thread.node).min();
        (self.nodes > self.topology.cores().len()).then_some(Reverse((first_node, core.id)))
    }

    /// Keeps away from the node's own shards above all, and then from any other's.
    fn place_recovery(&mut self, node: &Node) {
        let own = self.threads.iter().filter(|thread| thread.node == node.id);
        let own: Vec<Core> = own.map(|thread| thread.core).collect();
        let home = own.first().map(|core| core.numa);
        let best = self.topology.cores().iter().copied().min_by_key(|&core| {
            // Shards are dealt from the first thread on, so the last has the fewest.
            let own_rank = own.iter().rev().position(|other| *other == core);
            let shards = self.load(Role::Shards, core);
            let recovery = self.load(Role::Recovery, core);
            (own_rank, shards, recovery, Some(core.numa) != home)
        });
        if let Some(core) = best {
            self.start(node, Role::Recovery, core);
        }
    }

    fn wanted_threads(&self, node: &Node) -> usize {
        // More threads than a quota pays for would use it up early in each period, and then stall.
        // More than the node's share of the cores would only split its system calls.
        let cores = (self.topology.quota()).map_or(
            self.topology.cores().len().div_ceil(self.nodes),
            usize::from,
        );
        let automatic = node.cores.shards.is_none().then_some(cores);
        self.shards
            .min(node.cores.threads.or(automatic).unwrap_or(usize::MAX))
    }

    /// The NUMA node with the most physical cores that run no shards.
    fn roomiest_numa_node(&self) -> Option<usize> {
        let cores = self.topology.cores().iter();
        let idle: BTreeSet<(usize, usize)> = cores
            .filter(|&&core| self.load(Role::Shards, core).on_physical == 0)
            .map(|core| (core.numa, core.physical))
            .collect();
        let numa_nodes = || idle.iter().map(|&(numa, _)| numa);
        numa_nodes().min_by_key(|&numa| Reverse(numa_nodes().filter(|&n| n == numa).count()))
    }

    fn load(&self, role: Role, core: Core) -> Load {
        let mut load = Load::default();
        for thread in self.threads.iter().filter(|thread| thread.role == role) {
            load.on_core += usize::from(thread.core.id == core.id);
            load.on_physical += usize::from(thread.core.physical == core.physical);
        }
        load
    }

    fn start(&mut self, node: &Node, role: Role, core: Core) {
        let node = node.id;
        self.threads.push(Thread { node, role, core });
    }
}

/// Threads on a core, and on it together with its siblings. The lesser is the better place.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Load {
    on_core: usize,
    on_physical: usize,
}

//! Which of a node's threads runs on which core.

mod machine;

use std::fmt;
use std::time::Duration;

use self::machine::{Role, Thread};
use crate::error::in_words;
use crate::units::Time;
use crate::{Cluster, ConfigError, Node, NodeId, ShardId, Topology};

/// Where one node's threads run.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Placement {
    /// The shard threads: at least one, each on a different core. Shard `s` is on executor
    /// `s % executors.len()`.
    pub executors: Vec<Executor>,
    /// The recovery thread's core.
    pub recovery_core: usize,
    /// Whether the threads are pinned to those cores. If not, they run on any.
    pub is_pinned: bool,
    /// Where the node's other threads run: on the cores without a pinned shard, or else on all.
    pub spare_cores: Vec<usize>,
    /// How long an idle shard thread spins. Zero if another node has a shard thread on one of
    /// these cores, because spinning would take its time, and under a quota, which it would use up.
    pub spin: Duration,
}

/// One shard thread.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Executor {
    /// The core that it is pinned to.
    pub core: usize,
    /// The shards that it runs: at least one.
    pub shards: Vec<ShardId>,
}

impl Placement {
    /// Places `node`'s threads on `topology`, away from those of the file's other nodes on the
    /// same host, which are taken to have the same cores.
    pub fn plan(cluster: &Cluster, node: NodeId, topology: &Topology) -> Result<Self, ConfigError> {
        let node = cluster.node(node)?;
        let invalid = |cause| ConfigError::Invalid {
            file: cluster.file.clone(),
            line: None,
            cause,
        };
        check_cores(node, topology).map_err(invalid)?;

        let is_here = |other: &&Node| other.address.same_machine(&node.address);
        let here: Vec<&Node> = cluster.nodes.iter().filter(is_here).collect();
        let (own, others): (Vec<Thread>, Vec<Thread>) =
            machine::deal(&here, cluster.shards, topology)
                .into_iter()
                .partition(|thread| thread.node == node.id);

        let cores = cores_of(&own, Role::Shards);
        let taken = cores_of(&others, Role::Shards);
        let (crowded, spin) = (taken.iter().any(|it| cores.contains(it)), node.cores.spin);
        let executor = |(index, &core)| {
            let shards = Vec::from_iter(cluster.shard_ids().skip(index).step_by(cores.len()));
            Executor { core, shards }
        };
        // Containers under a quota are all allowed the same cores, and would all choose the first.
        let names_cores = node.cores.shards.is_some() || node.cores.recovery.is_some();
        let is_pinned = (node.cores.pin).unwrap_or(names_cores || topology.quota().is_none());
        let all = || topology.cores().iter().map(|core| core.id);
        let is_spare = |core: &usize| !is_pinned || !cores.contains(core);
        let spare_cores = Some(Vec::from_iter(all().filter(is_spare))).filter(|it| !it.is_empty());
        let may_spin = !crowded && (topology.quota().is_none() || names_cores);
        Ok(Self {
            is_pinned,
            spare_cores: spare_cores.unwrap_or_else(|| all().collect()),
            executors: cores.iter().enumerate().map(executor).collect(),
            recovery_core: cores_of(&own, Role::Recovery)[0],
            spin: if may_spin { spin } else { Duration::ZERO },
        })
    }

    /// A sentence for each core that hosts several of this node's shards, or shards and recovery.
    pub fn sharing(&self) -> Vec<String> {
        let sentence = |executor: &Executor| {
            let (core, shards) = (executor.core, executor.shards_in_words());
            if !self.is_pinned {
                (executor.shards.len() > 1).then(|| format!("{shards} share a thread"))
            } else if core == self.recovery_core {
                Some(format!("recovery shares core {core} with {shards}"))
            } else {
                (executor.shards.len() > 1).then(|| format!("{shards} share core {core}"))
            }
        };
        self.executors.iter().filter_map(sentence).collect()
    }
}

impl Executor {
    fn shards_in_words(&self) -> String {
        let plural = if self.shards.len() == 1 { "" } else { "s" };
        format!("shard{plural} {}", in_words(&self.shards))
    }
}

/// One line, like "shards 0 and 2 on core 4; shard 1 on core 5; recovery on core 6".
impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = |core| match self.is_pinned {
            true => format!("on core {core}"),
            false => "unpinned".to_owned(),
        };
        for executor in &self.executors {
            write!(
                f,
                "{} {}; ",
                executor.shards_in_words(),
                place(executor.core)
            )?;
        }
        write!(f, "recovery {}", place(self.recovery_core))?;
        if !self.spin.is_zero() {
            write!(f, "; shards spin for {}", Time(self.spin))?;
        }
        Ok(())
    }
}

fn cores_of(threads: &[Thread], role: Role) -> Vec<usize> {
    let in_role = threads.iter().filter(|thread| thread.role == role);
    in_role.map(|thread| thread.core.id).collect()
}

fn check_cores(node: &Node, topology: &Topology) -> Result<(), String> {
    let allowed: Vec<usize> = topology.cores().iter().map(|core| core.id).collect();
    if allowed.is_empty() {
        return Err("the kernel reports no core for this process; \
                    allow the sched_getaffinity system call"
            .to_owned());
    }
    let listed = node.cores.shards.iter().flatten();
    let shards = listed.map(|&core| ("shards", core));
    let mut named = shards.chain(node.cores.recovery.map(|core| ("recovery", core)));
    match named.find(|(_, core)| !allowed.contains(core)) {
        Some((key, core)) => Err(format!(
            "`cores.{key}` names core {core} for node {}, but this process may run only on {}; \
             name one of those, or write \"auto\"",
            node.id,
            in_words(&allowed),
        )),
        None => Ok(()),
    }
}

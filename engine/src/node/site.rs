//! What all the threads of a node know.

use std::io::{self, Read};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use baton_netio::{ClusterId, Disk, Hello, Service};
use baton_tuning::{Cluster, NodeId, ShardId};

use crate::StateMachine;

use crate::observe::Dashboard;
use crate::security::Keyring;
use crate::storage::DataDir;
use baton_core::replica::{SessionLimits, State};

/// The two ways to come by a state, for the user's type of state machine.
#[derive(Clone, Copy)]
pub(crate) struct MachineKind {
    pub initial: fn() -> State,
    pub restore: fn(&mut dyn Read) -> io::Result<State>,
}

impl MachineKind {
    pub fn of<S: StateMachine>() -> Self {
        Self {
            initial: || State::new::<S>(SessionLimits::default()),
            restore: State::restore::<S>,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Running,
    /// The shards are being handed over.
    Stopping,
    /// Every thread is to end now.
    Halted,
}

/// The switches that end a node, apart from the rest so that holding them
/// does not keep its directory locked.
#[derive(Debug, Default)]
pub(super) struct Switches {
    pub stopping: AtomicBool,
    halted: AtomicBool,
}

impl Switches {
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    pub fn halt(&self) {
        self.halted.store(true, Ordering::Relaxed);
        self.stop();
    }
}

pub(crate) struct Site {
    pub cluster: Cluster,
    pub me: NodeId,
    pub data: Arc<DataDir>,
    pub keyring: Arc<Keyring>,
    pub machine: MachineKind,
    pub dashboard: Dashboard,
    pub(super) switches: Arc<Switches>,
    /// `None` inside if the node stopped before the cluster was founded.
    pub(super) founded: OnceLock<Option<ClusterId>>,
}

impl Site {
    pub fn phase(&self) -> Phase {
        if !self.switches.stopping.load(Ordering::Relaxed) {
            Phase::Running
        } else if self.switches.halted.load(Ordering::Relaxed) {
            Phase::Halted
        } else {
            Phase::Stopping
        }
    }

    /// Blocks until the node may vote, or never will.
    pub fn await_founding(&self) -> Option<ClusterId> {
        *self.founded.wait()
    }

    pub fn disk(&self) -> Disk {
        Disk(self.data.identity().member_disk().to_bytes())
    }

    /// How this node introduces itself. The caller fills in to whom.
    pub fn hello(&self, cluster_id: ClusterId, service: Service, shard: ShardId) -> Hello {
        Hello {
            cluster: self.cluster.name.clone(),
            cluster_id: Some(cluster_id),
            shards: self.cluster.shards,
            from: Some(self.me.get()),
            disk: self.disk(),
            to: 0,
            service,
            shard: shard.get(),
        }
    }
}

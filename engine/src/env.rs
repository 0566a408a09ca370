//! What all the threads of a node know.

use std::sync::{Arc, OnceLock};

use baton_netio::{ClusterId, Disk, Hello, Service};
use baton_tuning::{Cluster, HostError, NodeId, Placement, ShardId};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::machines::Machines;
use crate::observe::NodeMetrics;
use crate::role::RoleCell;
use crate::runtime::{Descriptors, NodeLevels, Shutdown};
use crate::security::{ExpiryWarnings, Keyring};
use crate::storage::DataDir;

pub(crate) struct NodeEnv {
    pub cluster: Cluster,
    pub me: NodeId,
    pub placement: Placement,
    pub descriptors: Descriptors,
    pub data: Arc<DataDir>,
    pub keyring: Arc<Keyring>,
    pub expiry: Arc<ExpiryWarnings>,
    pub levels: Arc<NodeLevels>,
    pub machines: Arc<Machines>,
    /// By shard.
    pub roles: Arc<[Arc<RoleCell>]>,
    pub metrics: NodeMetrics,
    pub shutdown: Arc<Shutdown>,
    /// `None` inside if the node stopped before the cluster was founded.
    pub founded: OnceLock<Option<ClusterId>>,
}

impl NodeEnv {
    /// Keeps the calling thread off the shards' cores, and so the jobs that it starts, wherever it
    /// is pinned later. The kernel would never move it off an isolated core by itself.
    pub fn move_to_spare_cores(&self) {
        let cores = self.spare_cores();
        baton_netio::internal::set_job_cores(cores);
        // If it fails, the thread works as well where it is.
        _ = sched_setaffinity(None, &cores);
    }

    pub fn spare_cores(&self) -> CpuSet {
        let mut cores = CpuSet::new();
        (self.placement.spare_cores.iter()).for_each(|&core| cores.set(core));
        cores
    }

    /// Pins the calling thread to the recovery core, and lowers its priority.
    pub fn move_to_recovery_core(&self) -> Result<(), HostError> {
        if self.placement.is_pinned {
            baton_tuning::pin_to_core(self.placement.recovery_core)?;
        }
        baton_tuning::lower_priority(self.cluster.settings.recovery.nice)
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

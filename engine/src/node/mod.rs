//! A running node: its threads, from start to stop.

mod binding;
mod builder;
mod listener;
mod reloader;
mod startup;
mod supervisor;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use baton_client::{Client, ClientBuilder, ClientError, TypedClient};
use baton_core::{Schema, StateMachine};
use baton_tuning::{Cluster, NodeId, Placement, ShardId, Topology};

#[cfg(feature = "server")]
pub(crate) use self::binding::check_reach;
pub use self::builder::NodeBuilder;
pub use self::reloader::Reloader;
use self::reloader::load_keyring;
pub(crate) use self::startup::FrontEnds;
use self::startup::MakeFrontEnds;
use self::supervisor::Supervisor;
use crate::application::Application;
use crate::env::NodeEnv;
use crate::error::{Failure, NodeError};
use crate::machines::Machines;
use crate::observe::{LoadProgress, Metrics, NodeMetrics};
use crate::role::{RoleCell, RoleWatch};
use crate::runtime::{DescriptorNeeds, Descriptors, NodeLevels, Shutdown};
use crate::security::ExpiryWarnings;
use crate::storage::{DataDir, machine_file};

/// One node of a cluster, running on threads of its own. Dropping it stops it.
pub struct Node {
    supervisor: Supervisor,
    stopper: Stopper,
    reloader: Reloader,
    local_addr: SocketAddr,
    id: NodeId,
    cluster: Cluster,
    roles: Arc<[Arc<RoleCell>]>,
    metrics: Metrics,
    /// For the other threads of a process that is all this node's.
    #[cfg(feature = "server")]
    pub(crate) spare_cores: rustix::thread::CpuSet,
}

/// Stops a [`Node`] from another thread.
#[derive(Clone, Debug)]
pub struct Stopper(Arc<Shutdown>);

impl Stopper {
    /// Has the node hand over the shards that it coordinates, and then stop.
    /// It returns at once.
    pub fn stop(&self) {
        self.0.stop();
    }
}

impl Node {
    /// Formats the data directory of a founding node. It is done once: a node
    /// that has lost its disk has forgotten its promises, and is not let back in.
    pub fn format(cluster: &Cluster, id: NodeId) -> Result<(), NodeError> {
        (cluster.validate().and_then(|()| cluster.node(id))).map_err(NodeError::new)?;
        let nodes = cluster.nodes.len();
        if nodes.is_multiple_of(2) {
            return Err(NodeError::new(Failure::EvenFounders { nodes }));
        }
        DataDir::format(cluster, id).map_err(NodeError::new)
    }

    /// Starts node `id` with a state machine `S` on each shard, and returns
    /// when it has read its disk and listens.
    ///
    /// A new cluster serves once all of its founders have met. From then on, a
    /// majority is enough.
    pub fn start<S: StateMachine>(cluster: &Cluster, id: NodeId) -> Result<Self, NodeError> {
        (Self::builder(cluster, id).application(Application::of::<S>())).start()
    }

    /// Starts on node `id` with a [`Machine`](crate::Machine), which a factory makes.
    pub fn builder(cluster: &Cluster, id: NodeId) -> NodeBuilder {
        NodeBuilder {
            cluster: cluster.clone(),
            id,
            application: None,
        }
    }

    pub(crate) fn start_with_front_ends(
        cluster: &Cluster,
        id: NodeId,
        application: Application,
        front_ends: MakeFrontEnds<'_>,
    ) -> Result<Self, Failure> {
        cluster.validate()?;
        application.check()?;
        let (keyring, expiry) = load_keyring(cluster, id)?;
        let placement = Placement::plan(cluster, id, &Topology::detect())?;
        baton_wal::probe().map_err(Failure::NoIoUring)?;
        let data = Arc::new(DataDir::open(cluster, id)?);
        machine_file::check_build(data.path(), application.name(), application.commands)?;
        let loading = LoadProgress::new(cluster.shard_ids().map(|it| data.stored_bytes(it)));
        let metrics = NodeMetrics::new(cluster, id, loading);
        let needs = DescriptorNeeds::of(cluster, placement.executors.len() + 1);
        let env = Arc::new(NodeEnv {
            cluster: cluster.clone(),
            me: id,
            placement,
            descriptors: Descriptors::reserve(needs)?,
            keyring: Arc::new(keyring),
            expiry: Arc::new(ExpiryWarnings::new(metrics.certificate_expiry.clone())),
            levels: Arc::new(NodeLevels::new(cluster, application.tag)),
            machines: Arc::new(Machines::new(application, &data, &metrics.custom)),
            roles: cluster.shard_ids().map(|_| Arc::default()).collect(),
            data,
            metrics,
            shutdown: Arc::default(),
            founded: OnceLock::new(),
        });
        env.expiry.set(expiry);
        for sentence in env.placement.sharing() {
            tracing::info!("{sentence}");
        }
        let mut supervisor = Supervisor::new(env.clone());
        match startup::start_threads(&mut supervisor, &env, front_ends) {
            Ok(local_addr) => Ok(Self {
                supervisor,
                stopper: Stopper(env.shutdown.clone()),
                reloader: Reloader::new(&env),
                local_addr,
                id,
                cluster: cluster.clone(),
                roles: env.roles.clone(),
                metrics: env.metrics.custom.clone(),
                #[cfg(feature = "server")]
                spare_cores: env.spare_cores(),
            }),
            Err(error) => {
                supervisor.abort();
                Err(error)
            }
        }
    }

    /// The address that the node has bound for peers and native clients.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    /// Its id in the cluster.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Follows whether this node is the coordinator of `shard`, and current. That is the role for
    /// work that one node does. A node that runs the bundled table never has it.
    ///
    /// # Panics
    ///
    /// If the cluster has no such shard.
    pub fn role(&self, shard: ShardId) -> RoleWatch {
        RoleWatch::new(self.roles[usize::from(shard.get())].clone())
    }

    /// A client that reads locally and watches at this node, and at the others while this one cannot serve.
    pub fn client<S: Schema>(&self) -> Result<TypedClient<S>, ClientError> {
        self.client_builder().build_for()
    }

    /// Starts on such a client with other settings.
    pub fn client_builder(&self) -> ClientBuilder {
        let others = self.cluster.nodes.iter().map(|node| node.id);
        Client::builder(&self.cluster).nodes([self.id].into_iter().chain(others))
    }

    /// For metrics of the application's own, which the node's `admin` address serves.
    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    /// A handle that stops this node while another thread is in [`wait`](Self::wait).
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// A handle that gives this node new certificates, secrets and passwords while it runs.
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// Blocks until the node has been stopped, or has failed.
    pub fn wait(mut self) -> Result<(), NodeError> {
        self.supervisor.join().map_err(NodeError::new)
    }

    /// Hands over the shards that the node coordinates, and stops it.
    pub fn stop(self) -> Result<(), NodeError> {
        self.stopper.stop();
        self.wait()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stopper.stop();
        if let Err(error) = self.supervisor.join() {
            tracing::error!("{error}");
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").finish_non_exhaustive()
    }
}

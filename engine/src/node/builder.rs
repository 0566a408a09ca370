//! Saying what a node is to run.

use baton_core::{Machine, MachineError};
use baton_tuning::{Cluster, NodeId};

use super::{FrontEnds, Node};
use crate::application::{Application, ShardInfo};
use crate::error::{Failure, NodeError};

/// Sets up a [`Node`]. It comes from [`Node::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct NodeBuilder {
    pub(super) cluster: Cluster,
    pub(super) id: NodeId,
    pub(super) application: Option<Application>,
}

impl NodeBuilder {
    /// Has `factory` make each shard's state machine, as for [`Application::new`].
    pub fn machine<M: Machine>(
        self,
        factory: impl Fn(&ShardInfo) -> Result<M, MachineError> + Send + Sync + 'static,
    ) -> Self {
        self.application(Application::new(factory))
    }

    /// The same, with a factory that the program also gives to Baton's tools.
    pub fn application(mut self, application: Application) -> Self {
        self.application = Some(application);
        self
    }

    /// Starts the node, and returns when it has read its disk and listens.
    ///
    /// A new cluster serves once all of its founders have met. From then on, a majority is enough.
    pub fn start(self) -> Result<Node, NodeError> {
        let application = self.application.ok_or(Failure::NoMachine);
        let no_front_ends = &mut |_: &_, _: &_, _: &_| Ok(FrontEnds::default());
        let start = |it| Node::start_with_front_ends(&self.cluster, self.id, it, no_front_ends);
        application.and_then(start).map_err(NodeError::new)
    }
}

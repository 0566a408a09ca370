//! Changing a cluster's members, backing it up and restoring it, for any state machine.

mod backup;
mod error;
mod members;
mod provenance;
mod restore;
mod survivor;

use std::time::Duration;

use baton_client::{Admin, ShardStatus};
use baton_table::Table;
use baton_tuning::Cluster;

pub use self::backup::{BackupProgress, BackupReport};
use self::error::Cause;
pub use self::error::{ToolError, ToolErrorKind};
pub use self::members::MemberChange;
pub use self::restore::RestoreFrom;
use crate::application::Application;

/// How often the nodes are asked for a status before they count as silent.
const STATUS_TRIES: usize = 3;

/// What `baton member`, `baton backup` and `baton restore` do. Its calls block.
///
/// [`Admin`] has the rest: status, transfers, rebuilds and the recovery budget.
///
/// ```no_run
/// # use baton_engine::table::Table as Counter;
/// use baton_engine::{Application, Cluster, NodeId, RestoreFrom, Tools};
///
/// let cluster = Cluster::load("cluster.toml")?;
/// let tools = Tools::new(&cluster).application(Application::of::<Counter>());
/// tools.add_read_replica(NodeId::new(4))?;
/// tools.backup("counters.backup")?;
///
/// // On each host of a new cluster, in place of `Node::format`:
/// tools.restore(NodeId::new(1), &RestoreFrom::new("counters.backup"))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Tools {
    cluster: Cluster,
    admin: Admin,
    application: Application,
}

impl Tools {
    /// The tools of `baton` itself. They change the members of any cluster and back it up, but
    /// restoring needs the cluster's own [`application`](Self::application).
    pub fn new(cluster: &Cluster) -> Self {
        Self {
            cluster: cluster.clone(),
            admin: Admin::new(cluster),
            application: Application::of::<Table>(),
        }
    }

    /// The state machine that the nodes are to run. Clusters and data of another are then refused.
    #[must_use]
    pub fn application(mut self, application: Application) -> Self {
        self.application = application;
        self
    }

    /// How long a change of members may take. The default is 20 s.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.admin = self.admin.timeout(timeout);
        self
    }

    /// Checks what was given, which may have been made or edited in code, and then does `work`.
    fn run<T>(&self, work: impl FnOnce() -> Result<T, Cause>) -> Result<T, ToolError> {
        let checked = || {
            self.cluster.validate()?;
            self.application.check()?;
            work()
        };
        checked().map_err(ToolError::new)
    }

    /// A status that speaks for the cluster: if possible, that of a node which a coordinator accepts.
    fn cluster_status(&self) -> Result<ShardStatus, Cause> {
        let (admin, mut failures) = (Admin::new(&self.cluster), Vec::new());
        for _ in 0..STATUS_TRIES {
            failures.clear();
            let mut statuses = Vec::new();
            for node in admin.status() {
                match node.shards {
                    Ok(shards) => statuses.extend(shards),
                    Err(error) => failures.push(error.to_string()),
                }
            }
            let rank =
                |it: &ShardStatus| (it.coordinator.is_some(), it.machine.is_some(), it.epoch);
            if let Some(status) = statuses.into_iter().max_by_key(rank) {
                return Ok(status);
            }
        }
        Err(baton_client::internal::ChangeError::NoAnswer(failures.join("; ")).into())
    }
}

//! Changing the members, and formatting the directory of one that joins.

use baton_client::internal::{Progress, change_members, cluster_id};
use baton_core::protocol::{Change, Disk};
use baton_netio::MachineTag;
use baton_tuning::NodeId;

use super::Tools;
use super::error::{Cause, ToolError};
use crate::storage::DataDir;

/// What came of a change of members that is now in effect on every shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemberChange {
    /// A shard has made it just now.
    Made,
    /// Every shard had made it before.
    AlreadySo,
}

/// A change is made shard by shard. If a call fails or is interrupted, make it again.
impl Tools {
    /// On the host of the new node `id`: formats its empty data directory, and adds it. Start it
    /// next. It votes once it has caught up.
    pub fn add_voter(&self, id: NodeId) -> Result<MemberChange, ToolError> {
        self.join(id, |disk, address| Change::Add { id, disk, address })
    }

    /// The same for a node that gets the log and serves clients, and never votes.
    pub fn add_read_replica(&self, id: NodeId) -> Result<MemberChange, ToolError> {
        self.join(id, |disk, address| Change::AddReadReplica {
            id,
            disk,
            address,
        })
    }

    /// On the host of member `id`: formats its empty data directory, and retires its old one. A read
    /// replica stays one.
    pub fn replace_member(&self, id: NodeId) -> Result<MemberChange, ToolError> {
        self.join(id, |disk, address| Change::Replace { id, disk, address })
    }

    /// Takes node `id` out of the cluster, whether it is running or not.
    pub fn remove_member(&self, id: NodeId) -> Result<MemberChange, ToolError> {
        self.run(|| self.change(&Change::Remove { id }))
    }

    /// Tells the cluster the address that its description now gives for member `id`.
    pub fn move_member(&self, id: NodeId) -> Result<MemberChange, ToolError> {
        self.run(|| {
            let address = self.cluster.node(id)?.address.to_string();
            self.change(&Change::Move { id, address })
        })
    }

    /// Whether the cluster has node `id` as a read replica.
    #[cfg(feature = "server")]
    pub(crate) fn is_read_replica(&self, id: NodeId) -> bool {
        (self.cluster_status()).is_ok_and(|status| status.read_replicas.contains(&id))
    }

    fn join(
        &self,
        id: NodeId,
        change: impl FnOnce(Disk, String) -> Change,
    ) -> Result<MemberChange, ToolError> {
        self.run(|| {
            let address = self.cluster.node(id)?.address.to_string();
            let (cluster_id, machine) = (cluster_id(&self.admin)?, self.machine_to_join()?);
            let formatted =
                DataDir::format_joiner(&self.cluster, id, cluster_id, machine.as_deref());
            let disk = formatted.map_err(Cause::NotEmpty)?.member_disk();
            self.change(&change(disk, address))
        })
    }

    /// The name of the cluster's state machine. The first release does not say, and has only those
    /// without a name of their own.
    fn machine_to_join(&self) -> Result<Option<String>, Cause> {
        let (found, own) = (self.cluster_status()?.machine, self.application.name());
        let fits = match &found {
            Some(found) => found == own || self.application.is_table(),
            None => !self.application.tag.is_named(),
        };
        if !fits {
            let found = found.unwrap_or_else(|| MachineTag::UNNAMED.name().to_owned());
            return Err(Cause::OtherCluster { found, own });
        }
        Ok(found)
    }

    fn change(&self, change: &Change) -> Result<MemberChange, Cause> {
        Ok(match change_members(&self.admin, change)? {
            Progress::Changed => MemberChange::Made,
            Progress::AlreadySo => MemberChange::AlreadySo,
        })
    }
}

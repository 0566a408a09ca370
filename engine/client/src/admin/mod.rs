//! Administration: status, transfers, membership changes and backups.

mod backup;
mod error;
mod fanout;
mod handle;
mod members;

pub use backup::BackupSource;
pub use error::AdminError;
pub use handle::{Admin, NodeStatus, set_budget};
pub use members::{Progress, change_members, cluster_id};

//! Administration: status, transfers, membership changes, rebuilds and backups.

mod backup;
mod error;
mod fanout;
mod handle;
mod members;
mod rebuild;

pub use backup::BackupSource;
pub use error::AdminError;
pub use handle::{Admin, NodeStatus, set_budget};
pub use members::{Progress, change_members, cluster_id, cluster_id_at};
pub use rebuild::rebuild;

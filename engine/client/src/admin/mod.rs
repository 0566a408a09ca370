//! Administration: status, transfers, membership changes, rebuilds and backups.

mod backup;
mod error;
mod fanout;
mod handle;
mod members;
mod rebuild;

pub use backup::{BackupError, BackupSource};
pub use error::AdminError;
pub use handle::{Admin, NodeStatus};
pub use members::{ChangeError, Progress, change_members, cluster_id, cluster_id_at};

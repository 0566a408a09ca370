//! What can go wrong, and what to do about it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::damage::UNREADABLE;
use crate::{Damage, FORMAT_VERSION, LogId, Loss};

/// A failure of the log. Its message includes the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages explain the fields")]
pub enum Error {
    /// The directory is missing, or holds no log.
    #[error("there is no log in {dir}; check the path, and that its disk is mounted")]
    NotFound { dir: PathBuf },

    /// [`Wal::create`](crate::Wal::create) found a log.
    #[error("{dir} already holds a log; open it, or choose another directory")]
    AlreadyExists { dir: PathBuf },

    /// The log is open elsewhere.
    #[error("the log in {dir} is in use; stop the process that has it open")]
    Locked { dir: PathBuf },

    /// A file was written under another [`LogId`].
    #[error("{file} belongs to log {found}, not to log {expected}; check the directory")]
    WrongLog {
        file: PathBuf,
        expected: LogId,
        found: LogId,
    },

    /// A file is intact, but in a format that this build does not know.
    #[error(
        "{file} has format version {found}, and this build reads version {FORMAT_VERSION}; \
         use the release that wrote it, or a later one"
    )]
    UnknownVersion { file: PathBuf, found: u32 },

    /// Something that was once durable is now wrong or missing.
    #[error(
        "{file} is damaged at offset {offset}: {reason}; acknowledged records may be lost, \
         so check the disk and rebuild this copy of the data from another replica"
    )]
    Damaged {
        file: PathBuf,
        offset: u64,
        reason: &'static str,
    },

    /// The disk or the quota is full. Everything reported durable is intact.
    #[error(
        "cannot {action} {file}: the disk is full; nothing durable is lost, so free some space and restart"
    )]
    DiskFull { action: &'static str, file: PathBuf },

    /// A system call failed.
    #[error("cannot {action} {file}: {cause}; {}", file_remedy(cause))]
    Io {
        action: &'static str,
        file: PathBuf,
        cause: Arc<io::Error>,
    },

    /// This process cannot use io_uring.
    #[error("cannot use io_uring: {cause}; {}", ring_remedy(cause))]
    Ring { cause: Arc<io::Error> },

    /// [`Options::segment_bytes`](crate::Options::segment_bytes) is out of range.
    #[error("a log segment of {bytes} bytes is out of range; choose from 64 KiB to 1 GiB")]
    SegmentSize { bytes: u64 },
}

impl Error {
    /// The damage that this error reports, if any. Another log's segment in this log's directory
    /// counts. An error proves no record present, so the loss is always [`Loss::Records`].
    pub fn damage(&self) -> Option<Damage> {
        let (file, offset, reason) = match self {
            Self::Damaged {
                file,
                offset,
                reason,
            } => (file, *offset, *reason),
            Self::WrongLog { file, .. } if file.extension().is_some_and(|it| it == "seg") => {
                (file, 0, "it belongs to another log")
            }
            _ => return None,
        };
        Some(Damage {
            file: file.clone(),
            offset,
            reason,
            loss: Loss::Records,
        })
    }

    /// For the failure of a read: a bad sector, or a filesystem's own checksum, is damage.
    pub(crate) fn unreadable_as_damage(self, offset: usize) -> Self {
        let unreadable = [libc::EIO, libc::EBADMSG, libc::EUCLEAN].map(Some);
        match &self {
            Self::Io { file, cause, .. } if unreadable.contains(&cause.raw_os_error()) => {
                Self::damaged(file, offset, UNREADABLE)
            }
            _ => self,
        }
    }

    pub(crate) fn io(action: &'static str, file: &Path, cause: io::Error) -> Self {
        let file = file.to_owned();
        match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                Self::DiskFull { action, file }
            }
            _ => Self::Io {
                action,
                file,
                cause: Arc::new(cause),
            },
        }
    }

    pub(crate) fn ring(cause: impl Into<io::Error>) -> Self {
        Self::Ring {
            cause: Arc::new(cause.into()),
        }
    }

    pub(crate) fn damaged(file: &Path, offset: usize, reason: &'static str) -> Self {
        Self::Damaged {
            file: file.to_owned(),
            offset: offset as u64,
            reason,
        }
    }

    pub(crate) fn is_missing_file(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }
}

const MORE_FILES: &str = "too many files are open: each log needs 10 descriptors, \
    so raise the limit (`ulimit -n 65536`, or LimitNOFILE=65536 under systemd)";

fn file_remedy(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE) => MORE_FILES,
        Some(libc::EACCES | libc::EPERM | libc::EROFS) => {
            "this user must be able to write to the log's directory"
        }
        _ => "check the disk and the kernel's log, then restart",
    }
}

fn ring_remedy(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE) => MORE_FILES,
        Some(libc::ENOMEM) => {
            "locked memory is short: each log needs 16 KiB, counted over all of this user's processes, \
             so raise the limit to 8 MiB or more (`ulimit -l 8192`, or LimitMEMLOCK=8M under systemd)"
        }
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
            "either a container's seccomp profile blocks it (allow io_uring_setup, io_uring_enter and \
             io_uring_register, or run with `--security-opt seccomp=unconfined`), or the host has turned \
             it off (`sysctl kernel.io_uring_disabled=0`)"
        }
        _ => "check the kernel's log, and that this is Linux 5.8 or later",
    }
}

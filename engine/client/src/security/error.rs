//! Why the `[security]` settings cannot be put into effect.

use std::io;
use std::path::PathBuf;

use baton_transport::TlsError;
use baton_tuning::Address;

/// A fault in the `[security]` settings or their files. No message shows a file's contents.
#[derive(Debug, thiserror::Error)]
pub enum SecurityError {
    /// The node would serve anyone on the network.
    #[error(
        "refusing to listen on {address}, beyond loopback, for callers that prove nothing: set \
         `{setting}` under [security], or `insecure = true` there if the whole network is trusted"
    )]
    Exposed {
        /// The address that reaches beyond this machine.
        address: Address,
        /// The setting that would protect it.
        setting: &'static str,
    },
    /// A file is missing, or closed to this user.
    #[error(
        "cannot read `{setting}`, {path:?}: {cause}; this host needs a copy that this user may read"
    )]
    Unreadable {
        /// The setting that names the file.
        setting: &'static str,
        /// The file.
        path: PathBuf,
        /// What the system reported.
        cause: io::Error,
    },
    /// A secret or password could be guessed.
    #[error(
        "`{setting}`, {path:?}, holds fewer than {least} bytes; fill it with `openssl rand -hex 32`"
    )]
    TooShort {
        /// The setting that names the file.
        setting: &'static str,
        /// The file.
        path: PathBuf,
        /// The fewest bytes that are taken.
        least: usize,
    },
    /// Every client would hold the secret.
    #[error(
        "`secret_file` and `password_file` hold the same, or the files accepted beside them do, \
         so every client could act as a node; give each its own"
    )]
    SecretIsPassword,
    /// A certificate or key cannot be used.
    #[error(
        "cannot use `{setting}`, {path:?}: {cause}; check that it is the right file, and that the \
         key belongs to the certificate"
    )]
    Tls {
        /// The setting that names the file.
        setting: &'static str,
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: TlsError,
    },
    /// A running node was asked to turn a protection on or off.
    #[error("`{0}` has been turned on or off, which takes a restart")]
    Switched(&'static str),
    /// TLS is on, and a file for it is not named.
    #[error("TLS is on, so set `{0}` under [security]")]
    Unset(&'static str),
}

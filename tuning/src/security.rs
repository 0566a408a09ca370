//! The `[security]` table. It names files, and each tool reads only those that it needs.

use std::path::PathBuf;

/// How a cluster is secured. The default is not at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Security {
    /// Holds what peers and administrators prove.
    pub secret_file: Option<PathBuf>,
    /// Holds what clients prove. Only set together with `secret_file`.
    pub password_file: Option<PathBuf>,
    /// Holds another secret that nodes accept, while the secret is being changed.
    pub accepted_secret_file: Option<PathBuf>,
    /// Holds another password that nodes accept, while the password is being changed.
    pub accepted_password_file: Option<PathBuf>,
    /// Whether nodes speak mutual TLS to each other.
    pub tls_peers: bool,
    /// Whether clients speak TLS.
    pub tls_clients: bool,
    /// The files that clients use, and nodes unless they have their own.
    pub tls: TlsFiles,
    /// Whether a node may listen beyond loopback for callers that prove nothing.
    pub insecure: bool,
}

/// PEM files. With TLS on, each node has all three, and [`Security::tls`] has the authority.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TlsFiles {
    /// A node's certificate, and then any intermediate ones.
    pub certificate_file: Option<PathBuf>,
    /// That certificate's private key.
    pub key_file: Option<PathBuf>,
    /// The certificates whose signatures are trusted.
    pub authority_file: Option<PathBuf>,
}

impl Security {
    /// Whether TLS is on for anyone. Administrators then use it too.
    pub fn uses_tls(&self) -> bool {
        self.tls_peers || self.tls_clients
    }
}

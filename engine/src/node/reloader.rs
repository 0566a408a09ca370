//! Giving a running node new certificates, secrets and passwords.

use std::sync::Arc;

use baton_tuning::{Cluster, NodeId};

use crate::env::NodeEnv;
use crate::error::{Failure, NodeError};
use crate::security::{Expiry, ExpiryWarnings, Keyring, SecurityFiles};

/// Has a [`Node`](super::Node) read its security files again, from any thread.
#[derive(Clone, Debug)]
pub struct Reloader {
    me: NodeId,
    keyring: Arc<Keyring>,
    expiry: Arc<ExpiryWarnings>,
}

impl Reloader {
    pub(super) fn new(env: &NodeEnv) -> Self {
        Self {
            me: env.me,
            keyring: env.keyring.clone(),
            expiry: env.expiry.clone(),
        }
    }

    /// Reads the certificates, secrets and passwords that `cluster` names, and uses them for every
    /// later handshake. Open connections stay, and no other setting changes.
    ///
    /// # Errors
    ///
    /// If a file cannot be used, or `cluster` turns the secret, the password or TLS on or off. The
    /// node then goes on as it was.
    pub fn reload(&self, cluster: &Cluster) -> Result<(), NodeError> {
        let (keyring, expiry) = load_keyring(cluster, self.me).map_err(NodeError::new)?;
        self.keyring.replace(&keyring).map_err(NodeError::new)?;
        self.expiry.set(expiry);
        let certificates = expiry.map(tracing::field::display);
        tracing::info!(
            certificates,
            "reloaded the certificates, secrets and passwords"
        );
        Ok(())
    }
}

/// Logs what is amiss with the files.
pub(super) fn load_keyring(
    cluster: &Cluster,
    id: NodeId,
) -> Result<(Keyring, Option<Expiry>), Failure> {
    let mut files = SecurityFiles::default();
    let loaded = Keyring::load(&cluster.security, cluster.node(id)?, &mut files)?;
    files.log_warnings();
    Ok(loaded)
}

//! What a node demands and proves, from the `[security]` settings.

pub(crate) use baton_client::internal::{SecurityError, SecurityFiles};
use baton_netio::{AuthPolicies, Credentials, Key, TlsClient, TlsServer};
use baton_tuning::{Node, Security};

/// All that a node demands of its callers, and proves when it calls.
#[derive(Debug, Default)]
pub(crate) struct Keyring {
    pub auth: AuthPolicies,
    pub as_peer: Credentials,
    pub as_client: Credentials,
    /// What Redis `AUTH` must match. It is never the secret, because `AUTH` sends it as it is.
    pub password: Option<Key>,
}

impl Keyring {
    /// Fails if the node must not listen where it is told to.
    pub fn load(
        security: &Security,
        node: &Node,
        files: &mut SecurityFiles,
    ) -> Result<Self, SecurityError> {
        check_exposure(security, node)?;
        let (secret, password) = (files.secret(security)?, files.password(security)?);
        if let (Some(secret), Some(password)) = (&secret, &password)
            && secret.overlaps(password)
        {
            return Err(SecurityError::SecretIsPassword);
        }
        let [secret, password] = [secret, password].map(|it| it.map(|phrase| phrase.key()));
        let client_key = password.clone().or(secret.clone());
        let mut keyring = Self::default();
        keyring.auth.peers.key.clone_from(&secret);
        keyring.auth.admins.key.clone_from(&secret);
        keyring.auth.clients.key.clone_from(&client_key);
        keyring.as_peer.key = secret;
        keyring.as_client.key = client_key;
        keyring.password = password;
        if security.uses_tls() {
            keyring.add_tls(security, node, files)?;
        }
        Ok(keyring)
    }

    fn add_tls(
        &mut self,
        security: &Security,
        node: &Node,
        files: &mut SecurityFiles,
    ) -> Result<(), SecurityError> {
        let authority = files.with_authority(&node.tls, Ok)?;
        files.with_identity(&node.tls, |identity| {
            let server = TlsServer::new(&identity, None)?;
            if security.tls_peers {
                self.auth.peers.tls = Some(TlsServer::new(&identity, Some(&authority))?);
                self.as_peer.tls = Some(TlsClient::new(&authority, Some(&identity))?);
            }
            if security.tls_clients {
                self.auth.clients.tls = Some(server.clone());
                self.as_client.tls = Some(TlsClient::new(&authority, None)?);
            }
            self.auth.admins.tls = Some(server);
            Ok(())
        })
    }
}

fn check_exposure(security: &Security, node: &Node) -> Result<(), SecurityError> {
    // A port on loopback is exposed too, if one beyond it is forwarded there.
    for (address, file, setting) in [
        (Some(&node.address), &security.secret_file, "secret_file"),
        (node.listen.as_ref(), &security.secret_file, "secret_file"),
        (
            node.redis.as_ref(),
            &security.password_file,
            "password_file",
        ),
    ] {
        if let Some(address) = address.filter(|address| !address.is_loopback())
            && file.is_none()
            && !security.insecure
        {
            let address = address.clone();
            return Err(SecurityError::Exposed { address, setting });
        }
    }
    Ok(())
}

//! What a node demands and proves, from the `[security]` settings.

use std::iter::zip;

use baton_client::internal::{SecurityError, SecurityFiles};
use baton_netio::{AuthPolicies, AuthPolicy, Credentials, Key, TlsClient, TlsServer};
use baton_tuning::{Node, Security};

use super::expiry::Expiry;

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
    /// Also returns when its certificates end, if it has any. Fails if the node must not listen
    /// where it is told to.
    pub fn load(
        security: &Security,
        node: &Node,
        files: &mut SecurityFiles,
    ) -> Result<(Self, Option<Expiry>), SecurityError> {
        check_exposure(security, node)?;
        let (secret, password) = (files.secrets(security)?, files.passwords(security)?);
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
        let mut expiry = None;
        if security.uses_tls() {
            expiry = keyring.add_tls(security, node, files)?;
        }
        Ok((keyring, expiry))
    }

    /// Puts `new` into effect for every holder of a part of this keyring, or else changes nothing.
    pub fn replace(&self, new: &Self) -> Result<(), SecurityError> {
        let mut switches = zip(self.switches(), new.switches());
        if let Some(((setting, _), _)) = switches.find(|(old, new)| old != new) {
            return Err(SecurityError::Switched(setting));
        }
        for (old, new) in zip(self.policies(), new.policies()) {
            zip(&old.key, &new.key).for_each(|(old, new)| old.replace(new));
            zip(&old.tls, &new.tls).for_each(|(old, new)| old.replace(new));
        }
        // Their keys are the policies', and so is the password.
        for (old, new) in [
            (&self.as_peer, &new.as_peer),
            (&self.as_client, &new.as_client),
        ] {
            zip(&old.tls, &new.tls).for_each(|(old, new)| old.replace(new));
        }
        Ok(())
    }

    fn policies(&self) -> [&AuthPolicy; 3] {
        [&self.auth.peers, &self.auth.clients, &self.auth.admins]
    }

    /// Whether each setting is on.
    fn switches(&self) -> [(&'static str, bool); 4] {
        [
            ("secret_file", self.as_peer.key.is_some()),
            ("password_file", self.password.is_some()),
            ("tls_peers", self.as_peer.tls.is_some()),
            ("tls_clients", self.as_client.tls.is_some()),
        ]
    }

    fn add_tls(
        &mut self,
        security: &Security,
        node: &Node,
        files: &mut SecurityFiles,
    ) -> Result<Option<Expiry>, SecurityError> {
        let authority = files.with_authority(&node.tls, Ok)?;
        let identity = files.with_identity(&node.tls, |identity| {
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
            Ok(identity)
        })?;
        // Only a warning, since callers may trust other authorities, or dial other names.
        if let Err(error) = authority.verify(&identity, node.address.as_str()) {
            let warning = format!("callers of {} will refuse `certificate_file`", node.address);
            files.warnings.push(format!("{warning}: {error}"));
        }
        let expiry = Expiry::earliest(&identity, &authority);
        if expiry.is_none() {
            let warning = "cannot tell when `certificate_file` ends; have it follow RFC 5280";
            files.warnings.push(warning.to_owned());
        }
        Ok(expiry)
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

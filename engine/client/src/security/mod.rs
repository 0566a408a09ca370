//! From the `[security]` settings to credentials.
//!
//! Each role reads only its own files, so a client's host needs no secret and no node's key.

mod error;
mod files;

use baton_transport::{Credentials, Key, TlsClient};
use baton_tuning::Security;

pub use self::error::SecurityError;
pub use self::files::{password, secret, with_authority, with_identity};

/// A client proves the password that it was `given`, or else the file's. A cluster with a secret
/// and no password is not left open: its clients prove the secret.
pub(crate) fn client_credentials(
    security: &Security,
    given: Option<Key>,
) -> Result<Credentials, SecurityError> {
    let key = match (given, &security.password_file) {
        (Some(key), _) => Some(key),
        (None, Some(_)) => password(security)?.as_deref().map(Key::new),
        (None, None) => secret(security)?.as_deref().map(Key::new),
    };
    credentials(security, key, security.tls_clients)
}

pub(crate) fn admin_credentials(security: &Security) -> Result<Credentials, SecurityError> {
    let key = secret(security)?.as_deref().map(Key::new);
    credentials(security, key, security.uses_tls())
}

fn credentials(of: &Security, key: Option<Key>, tls: bool) -> Result<Credentials, SecurityError> {
    let client = || with_authority(&of.tls, |authority| TlsClient::new(&authority, None));
    let tls = tls.then(client).transpose()?;
    Ok(Credentials { key, tls })
}

//! From the `[security]` settings to credentials.
//!
//! Each role reads only its own files, so a client's host needs no secret and no node's key.

mod error;
mod files;
mod phrase;

use baton_transport::{Credentials, Key, TlsClient};
use baton_tuning::Security;

pub use self::error::SecurityError;
pub use self::files::SecurityFiles;
pub use self::phrase::Phrase;

/// Who is calling a node.
#[derive(Clone, Debug)]
pub(crate) enum Role {
    /// It proves the password that it was given, or else the file's. A cluster with a secret and no
    /// password is not left open: its clients prove the secret.
    Client(Option<Key>),
    Admin,
}

impl Role {
    /// Reads its files, and logs what is amiss with them.
    pub fn credentials(&self, security: &Security) -> Result<Credentials, SecurityError> {
        let mut files = SecurityFiles::default();
        let credentials = self.read(security, &mut files)?;
        files.log_warnings();
        Ok(credentials)
    }

    fn read(&self, of: &Security, files: &mut SecurityFiles) -> Result<Credentials, SecurityError> {
        let key = match (self, &of.password_file) {
            (Self::Client(Some(given)), _) => Some(given.clone()),
            (Self::Client(None), Some(_)) => files.password(of)?.map(|it| it.key()),
            _ => files.secret(of)?.map(|it| it.key()),
        };
        let uses_tls = match self {
            Self::Client(_) => of.tls_clients,
            Self::Admin => of.uses_tls(),
        };
        let client = || files.with_authority(&of.tls, |it| TlsClient::new(&it, None));
        let tls = uses_tls.then(client).transpose()?;
        Ok(Credentials { key, tls })
    }
}

//! What a client or an administrator proves, and whom it trusts.

use baton_transport::{Credentials, Disk, Key, MachineTag, TlsClient};
use baton_tuning::Security;

use super::error::SecurityError;
use super::files::SecurityFiles;

#[derive(Clone, Debug)]
pub(crate) enum Role {
    /// It proves the password that it was given, or else the file's. A cluster with a secret and no
    /// password is not left open: its clients prove the secret.
    Client(Option<Key>),
    Admin,
}

/// Credentials, and where they came from.
#[derive(Clone, Debug)]
pub(crate) struct Caller {
    role: Role,
    security: Security,
    pub credentials: Credentials,
    /// The state machine that it insists on, if any.
    pub machine: MachineTag,
    /// What it says in place of a disk.
    pub disk: Disk,
}

impl Caller {
    /// Reads the role's files, and logs what is amiss with them.
    pub fn new(role: Role, security: &Security) -> Result<Self, SecurityError> {
        let mut files = SecurityFiles::default();
        let credentials = read(&role, security, &mut files)?;
        files.log_warnings();
        Ok(Self {
            role,
            security: security.clone(),
            credentials,
            machine: MachineTag::NONE,
            disk: Disk::default(),
        })
    }

    /// Reads the files again, in case they have been changed. If it cannot, nothing changes.
    pub fn reload(&mut self) {
        match read(&self.role, &self.security, &mut SecurityFiles::default()) {
            Ok(credentials) => self.credentials = credentials,
            Err(error) => tracing::debug!("the credentials stay as they were: {error}"),
        }
    }
}

fn read(
    role: &Role,
    of: &Security,
    files: &mut SecurityFiles,
) -> Result<Credentials, SecurityError> {
    let key = match (role, &of.password_file) {
        (Role::Client(Some(given)), _) => Some(given.clone()),
        (Role::Client(None), Some(_)) => files.password(of)?.map(|it| it.key()),
        _ => files.secret(of)?.map(|it| it.key()),
    };
    let uses_tls = match role {
        Role::Client(_) => of.tls_clients,
        Role::Admin => of.uses_tls(),
    };
    let client = || files.with_authority(&of.tls, |it| TlsClient::new(&it, None));
    let tls = uses_tls.then(client).transpose()?;
    Ok(Credentials { key, tls })
}

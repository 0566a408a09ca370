//! Reading secrets, certificates and keys.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use baton_transport::{Authority, Chain, Identity, TlsError};
use baton_tuning::{Security, TlsFiles};

use super::error::SecurityError;

const LEAST_SECRET_BYTES: usize = 16;
const LEAST_PASSWORD_BYTES: usize = 8;
/// Room for a system's whole bundle of authorities.
const MOST_BYTES: u64 = 4 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The contents of `secret_file`, if it is set.
pub fn secret(security: &Security) -> Result<Option<Vec<u8>>, SecurityError> {
    let source = Source::new("secret_file", &security.secret_file).ok();
    source.map(|it| it.phrase(LEAST_SECRET_BYTES)).transpose()
}

/// The contents of `password_file`, if it is set.
pub fn password(security: &Security) -> Result<Option<Vec<u8>>, SecurityError> {
    let source = Source::new("password_file", &security.password_file).ok();
    source.map(|it| it.phrase(LEAST_PASSWORD_BYTES)).transpose()
}

/// Gives the trusted certificates to `build`.
pub fn with_authority<T>(
    files: &TlsFiles,
    build: impl FnOnce(Authority) -> Result<T, TlsError>,
) -> Result<T, SecurityError> {
    let source = Source::new("authority_file", &files.authority_file)?;
    source.blame(Authority::from_pem(&source.read()?).and_then(build))
}

/// Gives the node's certificates and key to `build`.
pub fn with_identity<T>(
    files: &TlsFiles,
    build: impl FnOnce(Identity) -> Result<T, TlsError>,
) -> Result<T, SecurityError> {
    let certificates = Source::new("certificate_file", &files.certificate_file)?;
    let chain = certificates.blame(Chain::from_pem(&certificates.read()?))?;
    let key = Source::new("key_file", &files.key_file)?;
    key.blame(Identity::new(chain, &key.read_private()?).and_then(build))
}

/// A file, and the setting that names it.
struct Source<'a> {
    setting: &'static str,
    path: &'a Path,
}

impl<'a> Source<'a> {
    fn new(setting: &'static str, path: &'a Option<PathBuf>) -> Result<Self, SecurityError> {
        let path = path.as_deref().ok_or(SecurityError::Unset(setting))?;
        Ok(Self { setting, path })
    }

    /// The contents, without what an editor puts around them.
    fn phrase(&self, least: usize) -> Result<Vec<u8>, SecurityError> {
        let mut bytes = self.read_private()?;
        while bytes.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
        if bytes.trim_ascii().len() < least {
            let (setting, path) = (self.setting, self.path.to_owned());
            return Err(SecurityError::TooShort {
                setting,
                path,
                least,
            });
        }
        Ok(bytes)
    }

    fn read_private(&self) -> Result<Vec<u8>, SecurityError> {
        let (bytes, Self { setting, path }) = (self.read()?, self);
        let metadata = path.metadata();
        if metadata.is_ok_and(|it| it.permissions().mode() & 0o006 != 0) {
            tracing::warn!(
                "`{setting}`, {path:?}, is open to every user here; run `chmod 600` on it"
            );
        }
        Ok(bytes)
    }

    fn read(&self) -> Result<Vec<u8>, SecurityError> {
        let bytes = read_bounded(self.path).map_err(|cause| SecurityError::Unreadable {
            setting: self.setting,
            path: self.path.to_owned(),
            cause,
        })?;
        let unmarked = bytes.strip_prefix(BYTE_ORDER_MARK);
        Ok(unmarked.unwrap_or(&bytes).to_vec())
    }

    fn blame<T>(&self, result: Result<T, TlsError>) -> Result<T, SecurityError> {
        result.map_err(|cause| SecurityError::Tls {
            setting: self.setting,
            path: self.path.to_owned(),
            cause,
        })
    }
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(MOST_BYTES + 1);
    if file.read_to_end(&mut bytes)? as u64 > MOST_BYTES {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok(bytes)
}

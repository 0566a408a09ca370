//! Reading secrets, certificates and keys.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use baton_transport::{Authority, Chain, Identity, TlsError};
use baton_tuning::{Security, TlsFiles, decode_text};

use super::error::SecurityError;
use super::phrase::Phrase;

const LEAST_SECRET_BYTES: usize = 16;
const LEAST_PASSWORD_BYTES: usize = 8;
/// Room for a system's whole bundle of authorities.
const MOST_BYTES: u64 = 4 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Reads the files that `[security]` names, and notes what is amiss with those that can be used.
#[derive(Debug, Default)]
pub struct SecurityFiles {
    /// Each says what is amiss, and then after a semicolon what to do.
    pub warnings: Vec<String>,
}

impl SecurityFiles {
    /// What `secret_file` holds, if it is set.
    pub(super) fn secret(&mut self, security: &Security) -> Result<Option<Phrase>, SecurityError> {
        self.phrase("secret_file", &security.secret_file, LEAST_SECRET_BYTES)
    }

    /// What `password_file` holds, if it is set.
    pub(super) fn password(
        &mut self,
        security: &Security,
    ) -> Result<Option<Phrase>, SecurityError> {
        self.phrase(
            "password_file",
            &security.password_file,
            LEAST_PASSWORD_BYTES,
        )
    }

    /// The secret, and any other that a node accepts for it.
    pub fn secrets(&mut self, security: &Security) -> Result<Option<Phrase>, SecurityError> {
        let (secret, path) = (self.secret(security)?, &security.accepted_secret_file);
        let other = self.phrase("accepted_secret_file", path, LEAST_SECRET_BYTES)?;
        Ok(secret.map(|it| it.or(other)))
    }

    /// The password, and any other that a node accepts for it.
    pub fn passwords(&mut self, security: &Security) -> Result<Option<Phrase>, SecurityError> {
        let (password, path) = (self.password(security)?, &security.accepted_password_file);
        let other = self.phrase("accepted_password_file", path, LEAST_PASSWORD_BYTES)?;
        Ok(password.map(|it| it.or(other)))
    }

    /// Gives the trusted certificates to `build`.
    pub fn with_authority<T>(
        &self,
        files: &TlsFiles,
        build: impl FnOnce(Authority) -> Result<T, TlsError>,
    ) -> Result<T, SecurityError> {
        let source = Source::new("authority_file", &files.authority_file)?;
        source.blame(Authority::from_pem(&source.read_pem()?).and_then(build))
    }

    /// Gives the node's certificates and key to `build`.
    pub fn with_identity<T>(
        &mut self,
        files: &TlsFiles,
        build: impl FnOnce(Identity) -> Result<T, TlsError>,
    ) -> Result<T, SecurityError> {
        let certificates = Source::new("certificate_file", &files.certificate_file)?;
        let chain = certificates.blame(Chain::from_pem(&certificates.read_pem()?))?;
        let key = Source::new("key_file", &files.key_file)?;
        self.check_private(&key);
        key.blame(Identity::new(chain, &key.read_pem()?).and_then(build))
    }

    /// Writes the warnings to the log.
    pub fn log_warnings(&self) {
        for warning in &self.warnings {
            tracing::warn!("{warning}");
        }
    }

    fn phrase(
        &mut self,
        setting: &'static str,
        path: &Option<PathBuf>,
        least: usize,
    ) -> Result<Option<Phrase>, SecurityError> {
        let Ok(source @ Source { path, .. }) = Source::new(setting, path) else {
            return Ok(None);
        };
        self.check_private(&source);
        let too_short = || SecurityError::TooShort {
            setting,
            path: path.to_owned(),
            least,
        };
        let (phrase, oddity) = Phrase::parse(source.read()?, least).ok_or_else(too_short)?;
        self.warnings.extend(oddity.map(|oddity| {
            format!(
                "`{setting}`, {path:?}, {oddity}, so a node whose copy differs in that refuses \
                 it; use plain UTF-8 text, with no white space around it, on every host"
            )
        }));
        Ok(Some(phrase))
    }

    fn check_private(&mut self, Source { setting, path }: &Source<'_>) {
        let metadata = path.metadata();
        if metadata.is_ok_and(|it| it.permissions().mode() & 0o006 != 0) {
            self.warnings.push(format!(
                "`{setting}`, {path:?}, is open to every user here; run `chmod 600` on it"
            ));
        }
    }
}

/// A file, and the setting that names it.
#[derive(Clone, Copy)]
struct Source<'a> {
    setting: &'static str,
    path: &'a Path,
}

impl<'a> Source<'a> {
    fn new(setting: &'static str, path: &'a Option<PathBuf>) -> Result<Self, SecurityError> {
        let path = path.as_deref().ok_or(SecurityError::Unset(setting))?;
        Ok(Self { setting, path })
    }

    fn read_pem(&self) -> Result<Vec<u8>, SecurityError> {
        let bytes = self.read()?;
        Ok(decode_text(&bytes).map_or(bytes, String::into_bytes))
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

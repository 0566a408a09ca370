//! The identity on disk. No peer could give it back, so it is kept twice once it is final.

use std::path::Path;
use std::{fs, io};

use rustix::io::Errno;

use super::error::{Doing, StorageError};
use super::files;
use super::identity::Identity;
use super::layout::{self, IDENTITY, IDENTITY_COPY, IDENTITY_DRAFT};

/// The files that should hold `identity`.
fn names(identity: &Identity) -> &'static [&'static str] {
    match identity.cluster_id() {
        Some(_) => &[IDENTITY, IDENTITY_COPY],
        None => &[IDENTITY],
    }
}

pub(super) fn save(root: &Path, identity: &Identity) -> Result<(), StorageError> {
    let replace = |name: &&str| files::replace(root, name, IDENTITY_DRAFT, &identity.encode());
    names(identity).iter().try_for_each(replace)
}

/// None if there is no such file.
fn read(root: &Path, name: &str) -> Result<Option<Identity>, StorageError> {
    let path = root.join(name);
    match fs::read(&path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) if Errno::from_io_error(&cause) == Some(Errno::IO) => {
            Err(StorageError::DamagedIdentity { path })
        }
        bytes => Identity::decode(&bytes.doing("read", &path)?, &path).map(Some),
    }
}

pub(super) fn load(root: &Path) -> Result<Identity, StorageError> {
    use StorageError::{DamagedIdentity, IdentityLost, RestoreUnfinished};
    match (read(root, IDENTITY), read(root, IDENTITY_COPY)) {
        // The first file may have been put back from before the founding.
        (Ok(Some(first)), Ok(Some(copy))) if first.disk == copy.disk => Ok(copy),
        (Ok(Some(_)), Ok(Some(_))) => Err(StorageError::IdentitiesDiffer { path: root.into() }),
        (Ok(Some(identity)), _) => Ok(identity),
        (Ok(None) | Err(DamagedIdentity { .. }), Ok(Some(copy))) => Ok(copy),
        (Err(error), _) | (Ok(None), Err(error)) => Err(error),
        (Ok(None), Ok(None)) => match layout::leftovers(root) {
            Err(lost @ (IdentityLost { .. } | RestoreUnfinished { .. })) => Err(lost),
            _ => Err(StorageError::Unformatted { path: root.into() }),
        },
    }
}

/// What is wrong with the files, of which one has given `identity`. The first release made no
/// copy, so a missing one is no damage.
pub(super) fn damage(root: &Path, identity: &Identity) -> Option<StorageError> {
    let is_damaged = |name: &&&str| match read(root, name) {
        Ok(None) => **name == IDENTITY,
        found => !found.is_ok_and(|found| found.as_ref() == Some(identity)),
    };
    let path = root.join(names(identity).iter().find(is_damaged)?);
    Some(StorageError::DamagedIdentityCopy { path })
}

/// Writes the files anew if one is damaged or missing.
pub(super) fn mend(root: &Path, identity: &Identity) -> Result<(), StorageError> {
    let damage = damage(root, identity).inspect(|damage| tracing::error!("{damage}"));
    let is_complete = names(identity).iter().all(|name| root.join(name).exists());
    match damage.is_none() && is_complete {
        true => Ok(()),
        false => save(root, identity),
    }
}

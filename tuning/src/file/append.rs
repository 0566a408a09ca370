//! Adds a `[[skip]]` to a cluster file, and leaves the rest as its author saved it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use super::{encoding, parse_file};
use crate::{ConfigError, Skip};

/// Adds `skip` to the end of a cluster file unless it is there, and returns whether it wrote.
///
/// The file keeps its encoding, line ends, owner and permissions, and a symbolic link is followed.
/// It is replaced atomically, and only if the result loads.
#[doc(hidden)]
pub fn append_skip(file: &Path, skip: Skip) -> Result<bool, ConfigError> {
    let unwritable = |error| ConfigError::Write {
        file: file.to_owned(),
        error,
    };
    let target = fs::canonicalize(file).map_err(encoding::unreadable(file))?;
    // Two callers must not lose each other's table. A lock on the file would not outlast the rename.
    let folder = File::open(target.parent().unwrap_or(&target)).map_err(unwritable)?;
    folder.lock().map_err(unwritable)?;

    let mut bytes = encoding::read_bytes(file)?;
    let text = encoding::text(&bytes, file)?;
    if parse_file(&text, file)?.settings.skips.contains(&skip) {
        return Ok(false);
    }
    encoding::append(&mut bytes, &addition(&text, skip));
    let longer = encoding::text(&bytes, file).and_then(|text| parse_file(&text, file));
    longer.map_err(not_added)?;
    replace(&target, &bytes)
        .and_then(|()| folder.sync_all())
        .map_err(unwritable)?;
    Ok(true)
}

/// The table after an empty line, with the line ends of the last line in `text`.
fn addition(text: &str, skip: Skip) -> String {
    let gap = if text.ends_with('\n') { "\n" } else { "\n\n" };
    let addition = format!("{gap}{skip}\n");
    match text.rsplit_once('\n') {
        Some((before, _)) if before.ends_with('\r') => addition.replace('\n', "\r\n"),
        _ => addition,
    }
}

/// The line at fault was never written, so the error does not point at it.
fn not_added(error: ConfigError) -> ConfigError {
    match error {
        ConfigError::Invalid { file, cause, .. } => ConfigError::Invalid {
            file,
            line: None,
            cause: format!("the [[skip]] was not added, as the file would not load: {cause}"),
        },
        other => other,
    }
}

fn replace(target: &Path, bytes: &[u8]) -> io::Result<()> {
    let old = fs::metadata(target)?;
    let draft = target.with_file_name(format!(".baton-{:016x}.tmp", fastrand::u64(..)));
    let mut new = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&draft)?;
    let mut finish = || {
        new.write_all(bytes)?;
        // A node may read the file through its owner or group, while root edits it.
        fchown(&new, Some(old.uid()), Some(old.gid()))?;
        new.set_permissions(old.permissions())?;
        new.sync_all()?;
        fs::rename(&draft, target)
    };
    finish().inspect_err(|_| drop(fs::remove_file(&draft)))
}

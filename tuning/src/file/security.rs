//! The `[security]` table, and the TLS files of a `[[node]]`.

use std::path::{Path, PathBuf};

use super::document::Table;
use super::keys;
use crate::{ConfigError, Security, TlsFiles};

pub(super) fn read(root: &Table, folder: &Path) -> Result<Security, ConfigError> {
    let Some(field) = root.get("security") else {
        return Ok(Security::default());
    };
    let table = field.table()?;
    for key in ["secret", "password"] {
        if let Some(field) = table.get(key) {
            let cause = format!("put it in a file of its own, and name that in `{key}_file`");
            return Err(field.error(cause));
        }
    }
    table.allow_only(&keys::SECURITY)?;
    let switch = |key| table.get(key).map_or(Ok(false), |field| field.boolean());
    let security = Security {
        secret_file: file(&table, "secret_file", folder)?,
        password_file: file(&table, "password_file", folder)?,
        accepted_secret_file: file(&table, "accepted_secret_file", folder)?,
        accepted_password_file: file(&table, "accepted_password_file", folder)?,
        tls_peers: switch("tls_peers")?,
        tls_clients: switch("tls_clients")?,
        tls: tls_files(&table, &TlsFiles::default(), folder)?,
        insecure: switch("insecure")?,
    };
    if let (Some(field), None) = (table.get("password_file"), &security.secret_file) {
        return Err(field.error("set `secret_file` too, or anyone could come in as a peer"));
    }
    for key in ["secret_file", "password_file"] {
        if let (Some(field), None) = (table.get(&format!("accepted_{key}")), table.get(key)) {
            return Err(field.error(format!("it is accepted beside `{key}`, so set that too")));
        }
    }
    if security.uses_tls() {
        table.require("authority_file")?;
    }
    refuse_idle_files(&table, &security)?;
    Ok(security)
}

/// The files of `[security]`, with those of the node's `table` on top.
pub(super) fn node_files(
    table: &Table,
    security: &Security,
    folder: &Path,
) -> Result<TlsFiles, ConfigError> {
    // A `Node` holds all the files that it uses, and inherits none once it is made.
    if table.is_rendered() {
        let files = tls_files(table, &TlsFiles::default(), folder)?;
        refuse_idle_files(table, security)?;
        if security.uses_tls() {
            for key in keys::TLS {
                let missing = || table.error(format!("TLS is on, so it needs `tls.{key}`"));
                table.get(key).ok_or_else(missing)?;
            }
        }
        return Ok(files);
    }
    refuse_idle_files(table, security)?;
    let files = tls_files(table, &security.tls, folder)?;
    if security.uses_tls() && (files.certificate_file.is_none() || files.key_file.is_none()) {
        return Err(table.error(
            "TLS is on, so this node needs `certificate_file` and `key_file`, here or under [security]",
        ));
    }
    Ok(files)
}

/// Whoever names a certificate believes that traffic is encrypted.
fn refuse_idle_files(table: &Table, security: &Security) -> Result<(), ConfigError> {
    match keys::TLS.into_iter().find_map(|key| table.get(key)) {
        Some(field) if !security.uses_tls() => Err(field.error(
            "TLS is off; set `tls_peers` or `tls_clients` to true under [security], or remove this",
        )),
        _ => Ok(()),
    }
}

fn tls_files(table: &Table, below: &TlsFiles, folder: &Path) -> Result<TlsFiles, ConfigError> {
    let below = below.clone();
    Ok(TlsFiles {
        certificate_file: file(table, "certificate_file", folder)?.or(below.certificate_file),
        key_file: file(table, "key_file", folder)?.or(below.key_file),
        authority_file: file(table, "authority_file", folder)?.or(below.authority_file),
    })
}

fn file(table: &Table, key: &str, folder: &Path) -> Result<Option<PathBuf>, ConfigError> {
    let Some(field) = table.get(key) else {
        return Ok(None);
    };
    if let Some(path) = field.resolved_path() {
        return Ok(Some(path));
    }
    // Unlike other errors, this one does not quote the value, which may be the key itself.
    let is_path = |text: &str| !text.contains(char::is_control) && !text.contains("-----");
    if !field.as_str().is_some_and(is_path) {
        return Err(field.error_without_value("expected the path of a file, in quotes"));
    }
    field.path(folder, "the path of a file").map(Some)
}

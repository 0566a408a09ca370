//! Reads a cluster file.
//!
//! The TOML is walked by hand, and not through serde, so that each value keeps its line: a check
//! that spans two settings, or a setting and the profile, can still point at the one to change.

mod document;
mod encoding;
mod nodes;
mod security;
mod tables;

use std::path::{self, Path};

use self::document::{Document, Field};
pub(crate) use self::nodes::check_count as check_node_count;
use self::tables::Layers;
use crate::{Cluster, ConfigError, Profile, Settings};

const OWN_KEYS: [&str; 6] = ["name", "profile", "shards", "node", "security", "upgrade"];
const MAX_NAME_BYTES: usize = 64;
const MAX_SHARDS: u16 = 256;

pub(crate) fn load(file: &Path) -> Result<Cluster, ConfigError> {
    let text = encoding::read(file)?;
    let absolute = path::absolute(file).map_err(|error| ConfigError::Read {
        file: file.to_owned(),
        error,
    })?;
    parse(&text, Some(file), absolute.parent().unwrap_or(&absolute))
}

pub(crate) fn parse(
    text: &str,
    file: Option<&Path>,
    folder: &Path,
) -> Result<Cluster, ConfigError> {
    let document = Document::parse(text, file)?;
    let root = document.root();
    let profile: Profile = match root.get("profile") {
        Some(field) => field.parse()?,
        None => Profile::default(),
    };
    let defaults = Document::built_in(profile)?;
    let defaults = defaults.root();
    let known: Vec<&str> = OWN_KEYS.into_iter().chain(defaults.keys()).collect();
    root.allow_only(&known)?;
    let security = security::read(&root, folder)?;

    let name = name(&root.require("name")?)?;
    let shards = match root.get("shards") {
        Some(field) => field.integer(1..=MAX_SHARDS)?,
        None => 1,
    };
    let layers = Layers::new(defaults).under(root.clone());
    Ok(Cluster {
        name,
        profile,
        shards,
        settings: tables::settings(&layers)?,
        nodes: nodes::read(&root, &layers.table("cores")?, &security, folder)?,
        security,
        file: file.map(Path::to_owned),
    })
}

pub(crate) fn parse_profile(profile: Profile) -> Result<Settings, ConfigError> {
    tables::settings(&Layers::new(Document::built_in(profile)?.root()))
}

fn name(field: &Field) -> Result<String, ConfigError> {
    let name = field.text()?.trim();
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
        let cause = format!("must be 1 to {MAX_NAME_BYTES} bytes, with no control characters");
        return Err(field.error(cause));
    }
    Ok(name.to_owned())
}

/// Says where a key belongs that is spelt right, but stands in the wrong place.
fn home_of(key: &str) -> Option<String> {
    let defaults = Document::built_in(Profile::default()).ok()?;
    let has_key = |table: &Field| table.table().is_ok_and(|table| table.get(key).is_some());
    let mut homes = Vec::new();
    if ["name", "profile", "shards"].contains(&key) {
        homes.push("at the top of the file, before any table".to_owned());
    }
    if nodes::KEYS.contains(&key) {
        homes.push("under a [[node]]".to_owned());
    }
    if security::KEYS.contains(&key) {
        homes.push("under [security]".to_owned());
    }
    if key == "max_level" {
        homes.push("under [upgrade]".to_owned());
    }
    if let Some(table) = defaults.root().fields().find(has_key) {
        homes.push(format!("under [{}]", table.name()));
    }
    (!homes.is_empty()).then(|| format!("it belongs {}", homes.join(", or ")))
}

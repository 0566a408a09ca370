//! Reads a cluster file.
//!
//! The TOML is walked by hand, and not through serde, so that each value keeps its line: a check
//! that spans two settings, or a setting and the profile, can still point at the one to change.

mod append;
mod document;
mod encoding;
mod keys;
mod nodes;
mod render;
mod security;
mod tables;

use std::path::{self, Path};

pub use self::append::append_skip;
use self::document::{Document, Field};
pub use self::encoding::decode_text;
pub(crate) use self::nodes::check_count as check_node_count;
use self::tables::{Layers, MAX_SHARDS};
use crate::{Cluster, ConfigError, Profile, Settings};

const MAX_NAME_BYTES: usize = 64;

impl Cluster {
    /// Reads a cluster file, in UTF-8 or in UTF-16 with a byte-order mark.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file = path.as_ref();
        parse_file(&encoding::read(file)?, file)
    }

    /// Reads the text of a cluster file, whose relative paths start at `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, ConfigError> {
        parse(text, None, folder)
    }

    /// Holds the cluster, as its fields are now, to the rules of a cluster file. It reads no file
    /// and looks up no name. A fault is a [`ConfigError::InvalidCluster`].
    pub fn validate(&self) -> Result<(), ConfigError> {
        self.read_back().map(drop)
    }

    /// What a file with these values would give. The rules thus exist only in the parser.
    pub(crate) fn read_back(&self) -> Result<Self, ConfigError> {
        let text = render::cluster(self);
        read(&Document::rendered(&text)?, None, Path::new(""))
    }
}

impl Profile {
    /// The profile's settings, with nothing overridden.
    pub fn settings(self) -> Settings {
        let read = |document: Document| tables::settings(&Layers::new(document.root()), 1);
        Document::built_in(self)
            .and_then(read)
            .expect("built-in profiles are valid")
    }
}

fn parse_file(text: &str, file: &Path) -> Result<Cluster, ConfigError> {
    let absolute = path::absolute(file).map_err(encoding::unreadable(file))?;
    parse(text, Some(file), absolute.parent().unwrap_or(&absolute))
}

pub(crate) fn parse(
    text: &str,
    file: Option<&Path>,
    folder: &Path,
) -> Result<Cluster, ConfigError> {
    read(&Document::parse(text, file)?, file, folder)
}

fn read(document: &Document, file: Option<&Path>, folder: &Path) -> Result<Cluster, ConfigError> {
    let root = document.root();
    let profile = root.get("profile").map(|field| field.parse());
    let profile: Profile = profile.transpose()?.unwrap_or_default();
    let defaults = Document::built_in(profile)?;
    let defaults = defaults.root();
    let known: Vec<&str> = keys::TOP.into_iter().chain(defaults.keys()).collect();
    root.allow_only(&known)?;
    let security = security::read(&root, folder)?;

    let name = name(&root.require("name")?)?;
    let shards = (root.get("shards")).map_or(Ok(1), |field| field.integer(1..=MAX_SHARDS))?;
    let layers = Layers::new(defaults).under(root.clone());
    Ok(Cluster {
        name,
        profile,
        shards,
        settings: tables::settings(&layers, shards)?,
        nodes: nodes::read(&root, &layers.table("cores")?, &security, folder)?,
        security,
        file: file.map(Path::to_owned),
    })
}

fn name(field: &Field) -> Result<String, ConfigError> {
    let name = field.effective_text()?;
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
        let cause = format!("must be 1 to {MAX_NAME_BYTES} bytes, with no control characters");
        return Err(field.error(cause));
    }
    // No file could name the same cluster.
    if name != name.trim() {
        return Err(field.error("must not start or end with white space"));
    }
    Ok(name.to_owned())
}

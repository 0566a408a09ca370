//! Finding and running other people's programs.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use anyhow::Result;
use tempfile::NamedTempFile;

use super::round::Round;
use crate::testbed::Process;

/// A peer's program. If it is missing, the report says so.
pub(super) fn find(round: &mut Round<'_>, name: &str) -> Option<PathBuf> {
    let found = locate(round.options.peers_dir.as_deref(), name);
    if found.is_none() {
        let note = format!("{name} is skipped: it is not installed; run .ci/peers");
        round.figures.note(note);
    }
    found
}

/// A peer's program in `folder`, or without one where peers are usually found.
pub(crate) fn locate(folder: Option<&Path>, name: &str) -> Option<PathBuf> {
    match folder {
        Some(folder) => in_folder(folder, name),
        None => beside_the_build(name).or_else(|| on_path(name)),
    }
}

pub(super) fn on_path(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).find_map(|folder| in_folder(&folder, name))
}

/// This program is in `target/PROFILE`, and the peers are in `target/peers/bin`.
fn beside_the_build(name: &str) -> Option<PathBuf> {
    let program = env::current_exe().ok()?;
    in_folder(&program.parent()?.parent()?.join("peers/bin"), name)
}

fn in_folder(folder: &Path, name: &str) -> Option<PathBuf> {
    let path = std::path::absolute(folder.join(name)).ok()?;
    path.is_file().then_some(path)
}

/// Runs a command to its end, and returns all that it printed.
pub(super) fn output(command: Command, dir: &Path, limit: Duration) -> Result<String> {
    let log = NamedTempFile::new_in(dir)?;
    Process::spawn(command, log.path())?.wait_for_success(limit)?;
    Ok(String::from_utf8_lossy(&fs::read(log.path())?).into_owned())
}

//! A copy of a node's data directory, to roll it back to.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result};
use baton_engine::NodeId;
use tempfile::TempDir;

use crate::testbed::Testbed;

const EARLIER: &str = "earlier";

/// How long after a write a node's peers are sure to remember how far its log had got. A rollback
/// to before that is safe only from then on.
pub(crate) const TIME_TO_REMEMBER: Duration = Duration::from_secs(1);

/// It lies in the testbed's directory until it is dropped.
#[derive(Debug)]
pub(crate) struct DiskCopy {
    data: PathBuf,
    copy: TempDir,
}

impl DiskCopy {
    /// `node` must be stopped or paused.
    pub fn take(testbed: &Testbed, node: NodeId) -> Result<Self> {
        let data = testbed.cluster().node(node)?.data.clone();
        let copy = TempDir::with_prefix_in("copy-", testbed.dir()).and_then(|copy| {
            copy_tree(&data, &copy.path().join(EARLIER))?;
            Ok(copy)
        });
        let copy = copy.with_context(|| format!("cannot copy {}", data.display()))?;
        Ok(Self { data, copy })
    }

    /// Puts the copy in place of the stopped node's directory, which uses it up. It only renames,
    /// so that it holds up no other node's disk.
    pub fn roll_back_all(&self) -> Result<()> {
        let done = fs::rename(&self.data, self.copy.path().join("later"))
            .and_then(|()| fs::rename(self.copy.path().join(EARLIER), &self.data));
        done.with_context(|| format!("cannot roll {} back", self.data.display()))
    }

    /// Puts back `part`, a file or a directory within the data directory of the stopped node.
    pub fn roll_back(&self, part: &Path) -> Result<()> {
        let earlier = self.earlier(part)?;
        let done = match earlier.is_dir() {
            true => fs::remove_dir_all(part).and_then(|()| copy_tree(&earlier, part)),
            false => fs::copy(&earlier, part).map(drop),
        };
        done.with_context(|| format!("cannot roll {} back", part.display()))
    }

    /// The files directly in `dir` that the copy has too, with other contents.
    pub fn changed_files(&self, dir: &Path) -> Result<Vec<PathBuf>> {
        let earlier = self.earlier(dir)?;
        let entries = fs::read_dir(&earlier);
        let entries = entries.with_context(|| format!("cannot list {}", earlier.display()))?;
        let changed = entries.flatten().filter_map(|entry| {
            let file = dir.join(entry.file_name());
            (fs::read(&file).ok()? != fs::read(entry.path()).ok()?).then_some(file)
        });
        let mut changed = Vec::from_iter(changed);
        changed.sort();
        Ok(changed)
    }

    fn earlier(&self, path: &Path) -> Result<PathBuf> {
        Ok((self.copy.path().join(EARLIER)).join(path.strip_prefix(&self.data)?))
    }
}

fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    fs::set_permissions(to, fs::metadata(from)?.permissions())?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        let copied = match entry.file_type()?.is_dir() {
            true => copy_tree(&from, &to),
            false => fs::copy(&from, &to).and_then(|_| File::open(&to)?.sync_data()),
        };
        match copied {
            // A call that the node had begun before its pause may still remove a file.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            other => other?,
        }
    }
    Ok(())
}

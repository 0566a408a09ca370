//! What a node's log shows that its status cannot: a readmission is over within milliseconds, and
//! leaves no counter that outlasts the process.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::PathBuf;

use anyhow::{Context, Result};
use baton_engine::ShardId;

/// A kill may lose either line.
const READMISSION: [&str; 2] = ["this node abstains until", "this node has been readmitted"];

/// All that a node logs from some moment on.
#[derive(Debug)]
pub(super) struct LogSince {
    file: PathBuf,
    offset: u64,
}

impl LogSince {
    pub fn now(file: PathBuf) -> Result<Self> {
        let metadata = fs::metadata(&file);
        let metadata = metadata.with_context(|| format!("cannot read {}", file.display()))?;
        let offset = metadata.len();
        Ok(Self { file, offset })
    }

    /// Whether the node has abstained on `shard`.
    pub fn shows_abstention(&self, shard: ShardId) -> Result<bool> {
        let text = self.read();
        let text = text.with_context(|| format!("cannot read {}", self.file.display()))?;
        let end = format!(" shard={shard}\n");
        let mut lines = text.split_inclusive('\n').filter(|it| it.ends_with(&end));
        Ok(lines.any(|line| READMISSION.iter().any(|words| line.contains(words))))
    }

    fn read(&self) -> io::Result<String> {
        let (mut file, mut bytes) = (File::open(&self.file)?, Vec::new());
        file.seek(SeekFrom::Start(self.offset))?;
        file.read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into())
    }
}

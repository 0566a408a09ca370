//! The demo's options.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;

use crate::arguments::{Misuse, parse_rate, parse_time, parse_value_size};

/// Every write stays in five tables and five logs.
pub(super) const MAX_BYTES: u64 = 1 << 30;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// Writes per second
    #[arg(long, value_name = "N", default_value = "5000", value_parser = parse_rate)]
    pub rate: u64,
    /// The size of a value
    #[arg(long, value_name = "BYTES", default_value = "2KiB", value_parser = parse_value_size)]
    pub value_size: usize,
    /// The length of each of the two runs. The coordinator is away for half of it
    #[arg(long, value_name = "TIME", default_value = "14s", value_parser = parse_time)]
    pub duration: Duration,
    /// Where the nodes' temporary directory is made [default: the system's, on a disk]
    #[arg(long, value_name = "DIR")]
    pub dir: Option<PathBuf>,
    /// Where the report is written
    #[arg(long, value_name = "DIR", default_value = "reports")]
    pub out: PathBuf,
}

impl Options {
    pub(super) fn check(&self) -> Result<()> {
        ensure!(
            self.duration >= Duration::from_secs(1),
            Misuse("--duration must be at least 1s".into())
        );
        let writes = self.rate as f64 * self.duration.as_secs_f64();
        let bytes = (writes * (self.value_size + 64) as f64) as u64;
        ensure!(
            bytes <= MAX_BYTES,
            Misuse(format!(
                "each node would hold {}, and the limit is {}; \
                 lower --rate, --value-size or --duration",
                ByteSize(bytes),
                ByteSize(MAX_BYTES)
            ))
        );
        Ok(())
    }
}

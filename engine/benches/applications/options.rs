//! The command line.

use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Parser, ValueEnum};

use crate::rows::Row;

/// Measures applications on three nodes on loopback, each in a process of its own.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo bench -p baton-engine --bench applications --")]
pub struct Options {
    /// What to measure. The default is all of it.
    #[arg(value_name = "ROW")]
    rows: Vec<Row>,
    /// A directory on a disk, in which the data gets a temporary one.
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    pub dir: PathBuf,
    /// How often each figure is measured.
    #[arg(long, default_value = "3")]
    pub rounds: NonZeroUsize,
    /// How long one measurement of a load lasts.
    #[arg(long, default_value = "3s", value_parser = time)]
    pub time: Duration,
    /// Writes a second in an open loop, in `state`, `stall` and `watchers`.
    #[arg(long, default_value = "1000")]
    pub rate: NonZeroU32,
    /// Batches in flight in a closed loop.
    #[arg(long, default_value = "64")]
    pub in_flight: NonZeroUsize,
    /// The keys that `writes` and `typed` draw from.
    #[arg(long, default_value = "100000")]
    pub keys: NonZeroU64,
    /// The cache of each redb store.
    #[arg(long, default_value = "32MiB")]
    pub cache: ByteSize,
    /// Overrides a setting of every cluster.
    #[arg(long, value_name = "TABLE.KEY=VALUE")]
    pub set: Vec<Setting>,
    /// Shows the nodes' logs.
    #[arg(long)]
    pub verbose: bool,

    /// The large state.
    #[arg(long, default_value = "2GB", help_heading = "state")]
    pub large: ByteSize,
    /// The state whose restart it is compared with.
    #[arg(long, default_value = "200MB", help_heading = "state")]
    pub small: ByteSize,
    /// The size of their values. The default just fits a page of 16 KiB, and redb's next is twice that.
    #[arg(long, default_value = "16000B", value_parser = value_bytes, help_heading = "state")]
    pub state_value: usize,
    /// The restarts with each state.
    #[arg(long, default_value = "7", help_heading = "state")]
    pub restarts: NonZeroUsize,
    /// The recovery budget.
    #[arg(long, default_value = "200MB/s", help_heading = "state")]
    pub budget: String,

    /// The size of a value.
    #[arg(long, default_value = "100B", value_parser = value_bytes, help_heading = "writes")]
    pub value: usize,

    /// How long `apply` sleeps.
    #[arg(long, default_value = "1s", value_parser = time, help_heading = "stall")]
    pub stall: Duration,

    /// Inserts in a batch.
    #[arg(long, default_value_t = 2048, help_heading = "typed")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4096))]
    pub batch: u16,

    /// How many watch the stream.
    #[arg(long, default_value = "1000", help_heading = "watchers")]
    pub watchers: NonZeroUsize,
    /// The numbers of clients that they are spread over.
    #[arg(long, default_value = "10,100,1000", help_heading = "watchers")]
    #[arg(value_delimiter = ',')]
    pub clients: Vec<NonZeroUsize>,

    /// Cargo passes it.
    #[arg(long, hide = true, overrides_with = "bench")]
    bench: bool,
}

impl Options {
    pub fn rows(&self) -> &[Row] {
        match &self.rows[..] {
            [] => Row::value_variants(),
            rows => rows,
        }
    }
}

/// One line of a cluster file.
#[derive(Clone, Debug)]
pub struct Setting {
    pub table: String,
    pub key: String,
    pub value: String,
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let remedy = "write it like `log.retain_bytes=4MiB`";
        let (name, value) = text.split_once('=').ok_or(remedy)?;
        let (table, key) = name.split_once('.').ok_or(remedy)?;
        let [table, key, value] = [table, key, value].map(str::to_owned);
        Ok(Self { table, key, value })
    }
}

fn time(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text).map_err(|error| error.to_string())? {
        time if time.is_zero() || time > Duration::from_mins(1) => {
            Err("give a time above 0 and up to 1m".into())
        }
        time => Ok(time),
    }
}

/// A value begins with a stamp of eight bytes, and must fit a command.
fn value_bytes(text: &str) -> Result<usize, String> {
    match text.parse::<ByteSize>()?.as_u64() {
        bytes @ 8..=0x4_0000 => Ok(bytes as usize),
        _ => Err("give a size from 8B to 256KiB".into()),
    }
}

//! The parsers that the commands share.

use std::time::Duration;

use baton_engine::table::MAX_VALUE_BYTES;
use bytesize::ByteSize;
use clap::ValueEnum;
use clap::builder::RangedI64ValueParser;

const MAX_RATE: u64 = 1_000_000_000;
const MAX_TIME: Duration = Duration::from_secs(30 * 86_400);

/// A mistake on the command line that its parser cannot see. The exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Misuse(pub String);

/// What the command line calls `value`.
pub fn name_of(value: impl ValueEnum) -> String {
    let value = value.to_possible_value().expect("no value is hidden");
    value.get_name().into()
}

/// Reads a number from 1 to `most`.
pub fn one_to<T: TryFrom<i64> + Clone + Send + Sync>(most: i64) -> RangedI64ValueParser<T> {
    RangedI64ValueParser::new().range(1..=most)
}

/// Reads a time above zero, such as `10s` or `500us`.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    match !time.is_zero() && time <= MAX_TIME {
        true => Ok(time),
        false => Err("it must be above zero, and at most 30 days".into()),
    }
}

/// Reads a size such as `128` or `1KiB`.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let size = text.parse::<ByteSize>().ok();
    let size = size.and_then(|size| size.as_u64().try_into().ok());
    size.ok_or_else(|| "expected a size such as 128 or 1KiB".into())
}

/// Reads a size that a value of the table may have.
pub fn parse_value_size(text: &str) -> Result<usize, String> {
    let size = Some(parse_size(text)?).filter(|&size| size <= MAX_VALUE_BYTES);
    size.ok_or_else(|| format!("a value is at most {MAX_VALUE_BYTES} bytes"))
}

/// Reads operations per second, such as `100000` or `100_000`.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let rate = text.replace('_', "").parse().ok();
    let rate = rate.filter(|rate| (1..=MAX_RATE).contains(rate));
    rate.ok_or_else(|| format!("expected operations per second, from 1 to {MAX_RATE}"))
}

/// Reads the size of a cluster that outlives the loss of a node.
pub fn parse_nodes(text: &str) -> Result<u8, String> {
    let nodes = text.parse().ok().filter(|it| [3, 5, 7].contains(it));
    nodes.ok_or_else(|| "expected 3, 5 or 7".into())
}

/// Reads how far a node is to fall behind.
pub fn parse_lag(text: &str) -> Result<u64, String> {
    let bytes = parse_size(text)? as u64;
    let bytes = Some(bytes).filter(|it| (100_000..=100_000_000_000).contains(it));
    bytes.ok_or_else(|| "expected a size from 100kB to 100GB".into())
}

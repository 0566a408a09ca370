//! Sizes, rates and durations as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;

use crate::ValueError;

/// How fast recovery may move bytes.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub enum Budget {
    /// As fast as the disk and the network allow.
    Unlimited,
    /// At most this rate. Zero holds recovery.
    BytesPerSecond(u64),
}

impl fmt::Display for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unlimited => f.pad("unlimited"),
            Self::BytesPerSecond(rate) => f.pad(&format!("{}/s", Size(*rate))),
        }
    }
}

impl FromStr for Budget {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        if text.trim().eq_ignore_ascii_case("unlimited") {
            return Ok(Self::Unlimited);
        }
        match text.split_once('/') {
            Some((size, per)) if ["s", "sec"].contains(&per.trim()) => {
                size.parse().map(|Size(rate)| Self::BytesPerSecond(rate))
            }
            _ => Err(ValueError(format!(
                "{text:?} is not a rate in bytes per second; write it like \"16MiB/s\", or \"unlimited\""
            ))),
        }
    }
}

/// A number of bytes, which reads back exactly as it prints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use bytesize::{GB, GIB, KB, KIB, MB, MIB, TB, TIB};
        let binary = [(TIB, "TiB"), (GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")];
        let decimal = [(TB, "TB"), (GB, "GB"), (MB, "MB"), (KB, "kB")];
        let (scale, unit) = (binary.into_iter().chain(decimal))
            .filter(|&(scale, _)| self.0 >= scale && self.0.is_multiple_of(scale))
            .max()
            .unwrap_or((1, "B"));
        write!(f, "{}{unit}", self.0 / scale)
    }
}

impl FromStr for Size {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let refuse = |why: &str| Err(ValueError(format!("{text:?} {why}")));
        let trimmed = text.trim();
        let number = trimmed.trim_end_matches(char::is_alphabetic);
        let (number, unit) = (number.trim_end(), &trimmed[number.len()..]);
        // `bytesize` ignores case, and so would take megabits for megabytes.
        if unit.ends_with('b') || unit.to_lowercase().contains("bit") {
            return refuse(
                "may mean bits; write bytes, with a capital B, like \"16MiB\" or \"16MB\"",
            );
        }
        if unit == "B" && number.contains('.') {
            return refuse("is not a whole number of bytes");
        }
        match format!("{number}{unit}").parse() {
            Ok(ByteSize(bytes)) if unit.ends_with('B') => Ok(Self(bytes)),
            _ => refuse("is not a size; write a number and a unit, like \"64KiB\" or \"16MB\""),
        }
    }
}

/// A duration, which reads back exactly as it prints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub Duration);

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

impl FromStr for Time {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        // The micro sign and the Greek letter look the same.
        let plain = text.trim().replace(['\u{b5}', '\u{3bc}'], "u");
        humantime::parse_duration(&plain).map(Self).map_err(|_| {
            ValueError(format!(
                "{text:?} is not a duration; write a number and a unit, like \"50us\", \"25ms\" or \"2s\""
            ))
        })
    }
}

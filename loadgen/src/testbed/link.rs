//! The rate of a shaped link.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::str::FromStr;

const UNITS: [(&str, f64); 3] = [("Gbit", 1e9), ("Mbit", 1e6), ("kbit", 1e3)];
const BITS_PER_SECOND: RangeInclusive<f64> = 1e5..=1e11;
/// The burst of a 1 Gbit/s link. Other rates get as much time's worth.
const BURST_BYTES: f64 = 262_144.0;
/// A burst must hold a few 64 KiB segments, or the link stays below its rate.
const SEGMENTS_BYTES: f64 = 131_072.0;
/// A burst must hold a whole frame, or nothing passes.
const FRAMES_BYTES: f64 = 4096.0;
/// How long a packet may wait for the link.
const QUEUE_SECONDS: f64 = 0.02;

/// What a link carries in each direction, headers included. The default is 1 Gbit/s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkRate {
    bits_per_second: u64,
}

impl LinkRate {
    pub const GIGABIT: Self = Self {
        bits_per_second: 1_000_000_000,
    };

    pub fn bytes_per_second(self) -> f64 {
        self.bits_per_second as f64 / 8.0
    }

    #[must_use]
    pub fn tenth(self) -> Self {
        let bits_per_second = self.bits_per_second / 10;
        Self { bits_per_second }
    }

    /// As one word of a command line.
    pub fn argument(self) -> String {
        let (number, unit) = self.in_largest_unit();
        format!("{number}{unit}")
    }

    /// The queueing discipline, in the words of `tc`.
    pub(super) fn shaping(self) -> String {
        let bytes = self.bytes_per_second();
        let in_proportion = BURST_BYTES * bytes / Self::GIGABIT.bytes_per_second();
        // On a slow link, whole segments would pass for a long time at no rate at all.
        let least = (bytes * QUEUE_SECONDS).clamp(FRAMES_BYTES, SEGMENTS_BYTES);
        let (rate, burst) = (self.bits_per_second, in_proportion.max(least) as u64);
        let latency = QUEUE_SECONDS * 1e3;
        format!("tbf rate {rate}bit burst {burst} latency {latency}ms")
    }

    fn in_largest_unit(self) -> (f64, &'static str) {
        let bits = self.bits_per_second as f64;
        let unit = UNITS.into_iter().find(|&(_, size)| bits >= size);
        let (name, size) = unit.unwrap_or(UNITS[2]);
        (bits / size, name)
    }
}

impl Default for LinkRate {
    fn default() -> Self {
        Self::GIGABIT
    }
}

impl FromStr for LinkRate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_lowercase();
        let text = text.strip_suffix("/s").unwrap_or(&text);
        let bits = UNITS.iter().find_map(|(name, size)| {
            let number = text.strip_suffix(&name.to_ascii_lowercase())?;
            Some(number.trim().parse::<f64>().ok()? * size)
        });
        let bits = bits.ok_or("expected bits per second, such as 500kbit, 250Mbit or 1Gbit")?;
        if !BITS_PER_SECOND.contains(&bits) {
            return Err("a link carries from 100kbit to 100Gbit");
        }
        let bits_per_second = bits.round() as u64;
        Ok(Self { bits_per_second })
    }
}

impl Display for LinkRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (number, unit) = self.in_largest_unit();
        write!(f, "{number} {unit}/s")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_read_in_bits_and_shown_in_its_largest_unit() {
        for (text, shown) in [
            ("250Mbit", "250 Mbit/s"),
            ("1000mbit", "1 Gbit/s"),
            ("2.5 Gbit/s", "2.5 Gbit/s"),
            ("500kbit", "500 kbit/s"),
        ] {
            let rate: LinkRate = text.parse().unwrap();
            assert_eq!(rate.to_string(), shown);
            assert_eq!(rate.argument().parse(), Ok(rate));
        }
        for text in [
            "", "250", "250MB", "Mbit", "0Mbit", "-1Gbit", "nanGbit", "101Gbit",
        ] {
            assert!(text.parse::<LinkRate>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_burst_shrinks_with_the_rate_and_still_holds_a_frame() {
        for (rate, burst) in [("1Gbit", 262_144), ("250Mbit", 131_072), ("100kbit", 4096)] {
            let shaping = rate.parse::<LinkRate>().unwrap().shaping();
            assert!(shaping.contains(&format!(" burst {burst} ")), "{shaping}");
        }
    }
}

//! Numbers to and from text, as the C library does it, but alike on every platform and metered.

use std::fmt::{self, Write};
use std::ops::Deref;

use crate::vm::{Ticks, charge};

/// The significant digits of Lua's `tostring`, and of cjson.
pub(crate) const LUA_DIGITS: usize = 14;
/// The significant digits of a number in a command or a reply.
pub(crate) const EXACT_DIGITS: usize = 17;
/// The one form in which a NaN is packed, as processors differ in the bits of theirs.
pub(crate) const NAN_BITS: u64 = 0x7ff8 << 48;
/// The same in 32 bits.
pub(crate) const NARROW_NAN_BITS: u32 = 0x7fc0 << 16;

/// Short text with no destructor. `N` is chosen to hold whatever is written.
pub(crate) struct Text<const N: usize> {
    bytes: [u8; N],
    length: usize,
}

/// Holds the largest number with 99 decimals.
pub(crate) type LongText = Text<416>;

impl<const N: usize> Text<N> {
    pub(crate) fn of(arguments: fmt::Arguments<'_>) -> Self {
        let mut text = Self::from(&[]);
        text.write_fmt(arguments)
            .expect("writing to a text does not fail");
        text
    }

    pub(crate) fn make_uppercase(&mut self) {
        self.bytes[..self.length].make_ascii_uppercase();
    }

    fn from(bytes: &[u8]) -> Self {
        let mut text = Self {
            bytes: [0; N],
            length: 0,
        };
        text.extend(bytes);
        text
    }

    fn extend(&mut self, bytes: &[u8]) {
        self.bytes[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }
}

impl<const N: usize> Write for Text<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.extend(text.as_bytes());
        Ok(())
    }
}

impl<const N: usize> Deref for Text<N> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// C's cast to `long long` as x86 does it, which is what Redis's users see.
pub(crate) fn truncate(value: f64) -> i64 {
    if value.abs() < -(i64::MIN as f64) {
        value as i64
    } else {
        i64::MIN
    }
}

/// C's cast to `unsigned long long` as x86 does it.
pub(crate) fn truncate_unsigned(value: f64) -> u64 {
    const TOP_BIT: f64 = (1u64 << 63) as f64;
    if value >= TOP_BIT {
        truncate(value - TOP_BIT) as u64 ^ 1 << 63
    } else {
        truncate(value) as u64
    }
}

/// The signed integer in the low `width` bytes of `bits`.
pub(crate) fn extend_sign(bits: u64, width: usize) -> i64 {
    let unused = 64 - 8 * width.clamp(1, 8);
    (bits << unused) as i64 >> unused
}

pub(crate) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

pub(crate) fn hex(digest: &[u8; 20]) -> [u8; 40] {
    std::array::from_fn(|at| {
        b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)]
    })
}

/// Which of C's `%e`, `%f` and `%g` to write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Notation {
    Scientific,
    Fixed,
    General,
}

/// Whether to keep the point and trailing zeroes, as C's `#` flag asks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Point {
    IfNeeded,
    Always,
}

/// C's `%.*g`, for [`LUA_DIGITS`] or [`EXACT_DIGITS`].
pub(crate) fn general(value: f64, digits: usize) -> Text<32> {
    let whole = value as i64;
    if (whole as f64).to_bits() == value.to_bits()
        && whole.unsigned_abs() < 10u64.pow(digits as u32)
    {
        charge(Ticks(48));
        return Text::from(itoa::Buffer::new().format(whole).as_bytes());
    }
    Text::from(&format(value, Notation::General, digits, Point::IfNeeded))
}

/// C's conversion with a precision of at most 99. NaN has no sign, as processors differ in it.
pub(crate) fn format(value: f64, notation: Notation, precision: usize, point: Point) -> LongText {
    if !value.is_finite() {
        return Text::from(if value.is_nan() {
            b"nan"
        } else if value < 0.0 {
            b"-inf"
        } else {
            b"inf"
        });
    }
    // Exact digits can take long division of numbers as wide as the exponent.
    let width = libm::frexp(value).1.unsigned_abs() as usize;
    let digits = precision
        + if notation == Notation::Fixed {
            width / 3
        } else {
            0
        };
    charge(Ticks(500 + 4 * width + digits * (40 + width / 4)));

    let mut exponent = None;
    let mut text;
    if notation == Notation::Fixed {
        text = LongText::of(format_args!("{value:.precision$}"));
    } else {
        let decimals = if notation == Notation::General {
            precision.max(1) - 1
        } else {
            precision
        };
        text = LongText::of(format_args!("{value:.decimals$e}"));
        let at = text
            .iter()
            .rposition(|&byte| byte == b'e')
            .expect("there is an exponent");
        let power: i32 = parse_ascii(&text[at + 1..]).expect("an exponent is an integer");
        if notation == Notation::General && (-4..=decimals as i32).contains(&power) {
            text = LongText::of(format_args!(
                "{value:.*}",
                (decimals as i32 - power) as usize
            ));
        } else {
            text.length = at;
            exponent = Some(power);
        }
    }
    match (point, text.contains(&b'.')) {
        (Point::Always, false) => text.extend(b"."),
        (Point::IfNeeded, true) if notation == Notation::General => {
            text.length -= text.iter().rev().take_while(|&&byte| byte == b'0').count();
            text.length -= usize::from(text.ends_with(b"."));
        }
        _ => {}
    }
    if let Some(power) = exponent {
        text.extend(&Text::<8>::of(format_args!("e{power:+03}")));
    }
    text
}

pub(crate) fn parse_ascii<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

fn count(text: &[u8], accept: impl Fn(u8) -> bool) -> usize {
    let length = text.iter().take_while(|&&byte| accept(byte)).count();
    charge(Ticks(2 * length));
    length
}

/// C's `strtod`: the number that `text` starts with, and the bytes that it takes.
pub(crate) fn parse_prefix(text: &[u8]) -> Option<(f64, usize)> {
    charge(Ticks(64));
    let mut start = count(text, is_space);
    let negative = text.get(start) == Some(&b'-');
    start += usize::from(matches!(text.get(start), Some(b'-' | b'+')));
    let rest = &text[start..];
    let (value, length) = hexadecimal(rest)
        .or_else(|| decimal(rest))
        .or_else(|| named(rest))?;
    Some((if negative { -value } else { value }, start + length))
}

fn named(text: &[u8]) -> Option<(f64, usize)> {
    [
        ("infinity", f64::INFINITY),
        ("inf", f64::INFINITY),
        ("nan", f64::NAN),
    ]
    .into_iter()
    .find(|(name, _)| {
        text.get(..name.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(name.as_bytes()))
    })
    .map(|(name, value)| (value, name.len()))
}

/// The lengths of the digits with their point, and of those with their exponent.
fn extent(text: &[u8], is_digit: impl Fn(u8) -> bool + Copy, marker: u8) -> Option<(usize, usize)> {
    let whole = count(text, is_digit);
    let point = usize::from(text.get(whole) == Some(&b'.'));
    let digits = whole + point + count(&text[whole + point..], is_digit);
    if digits == point {
        return None;
    }
    if text.get(digits).map(u8::to_ascii_lowercase) != Some(marker) {
        return Some((digits, digits));
    }
    let start = digits + 1 + usize::from(matches!(text.get(digits + 1), Some(b'-' | b'+')));
    let exponent = count(&text[start..], |byte| byte.is_ascii_digit());
    Some((
        digits,
        if exponent == 0 {
            digits
        } else {
            start + exponent
        },
    ))
}

fn decimal(text: &[u8]) -> Option<(f64, usize)> {
    let (digits, length) = extent(text, |byte| byte.is_ascii_digit(), b'e')?;
    if digits > 20 {
        // More digits than a word holds can need arithmetic on up to 768 of them.
        charge(Ticks(8000 + 100 * digits.min(768)));
    }
    Some((parse_ascii(&text[..length])?, length))
}

fn hexadecimal(text: &[u8]) -> Option<(f64, usize)> {
    let text = text
        .strip_prefix(b"0x")
        .or_else(|| text.strip_prefix(b"0X"))?;
    let (digits, length) = extent(text, |byte| byte.is_ascii_hexdigit(), b'p')?;
    charge(Ticks(4 * length));
    let (mut mantissa, mut power, mut fraction) = (0u64, 0.0, false);
    for &byte in &text[..digits] {
        let Some(digit) = char::from(byte).to_digit(16) else {
            fraction = true;
            continue;
        };
        if mantissa >> 60 == 0 {
            mantissa = mantissa << 4 | u64::from(digit);
        } else {
            // The lowest bit records that digits were dropped, which decides a tie in rounding.
            mantissa |= u64::from(digit != 0);
            power += 4.0;
        }
        power -= if fraction { 4.0 } else { 0.0 };
    }
    if length > digits {
        power += parse_ascii::<f64>(&text[digits + 1..length])?;
    }
    Some((
        libm::ldexp(mantissa as f64, power.clamp(-1e4, 1e4) as i32),
        2 + length,
    ))
}

//! `INCRBYFLOAT`'s arithmetic. Redis adds in the 80 bits of an x86's `long double`, which is why
//! 0.1 and 0.2 make 0.3 there. This does the same in software, so that all processors agree.

use num_bigint::BigUint;
use rustc_apfloat::ieee::X87DoubleExtended as Extended;
use rustc_apfloat::{Float, Round, Status};

/// Redis takes only shorter numbers.
const TEXT_BYTES: usize = 5 << 10;

/// No number in range needs such an exponent.
const EXPONENT_LIMIT: u32 = 100_000;

const DECIMALS: usize = 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FloatError {
    NotAFloat,
    NotFinite,
}

/// At most what [`add`] takes. Long numbers and large exponents are slow.
pub(super) fn work(one: &[u8], other: &[u8]) -> u64 {
    let of = |text: &[u8]| {
        let text = &text[..text.len().min(TEXT_BYTES)];
        let has_exponent = text.iter().any(u8::is_ascii_alphabetic);
        200 + 32 * text.len() as u64 + if has_exponent { 20_000 } else { 0 }
    };
    of(one) + of(other)
}

pub(super) fn add(one: &[u8], other: &[u8]) -> Result<String, FloatError> {
    let (one, other) = parse(one).zip(parse(other)).ok_or(FloatError::NotAFloat)?;
    let sum = (one + other).value;
    sum.is_finite()
        .then(|| format(sum))
        .ok_or(FloatError::NotFinite)
}

/// Takes what C's `strtold` takes whole and in range, but for leading space and NaN.
fn parse(text: &[u8]) -> Option<Extended> {
    let text = str::from_utf8(text)
        .ok()
        .filter(|it| it.len() < TEXT_BYTES)?
        .to_ascii_lowercase();
    let magnitude = parse_magnitude(text.strip_prefix(['+', '-']).unwrap_or(&text))?;
    Some(if text.starts_with('-') {
        -magnitude
    } else {
        magnitude
    })
}

fn parse_magnitude(text: &str) -> Option<Extended> {
    if matches!(text, "inf" | "infinity") {
        return Some(Extended::INFINITY);
    }
    let (prefix, radix, mark) = match text.starts_with("0x") {
        true => ("0x", 16, 'p'),
        false => ("", 10, 'e'),
    };
    let text = &text[prefix.len()..];
    let (digits, exponent) = text.split_once(mark).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let digits = || whole.chars().chain(fraction.chars());
    let exponent_digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    let is_valid = digits().next().is_some()
        && digits().all(|it| it.is_digit(radix))
        && !exponent_digits.is_empty()
        && exponent_digits.bytes().all(|it| it.is_ascii_digit());
    if !is_valid || digits().all(|it| it == '0') {
        return is_valid.then_some(Extended::ZERO);
    }
    let exponent = exponent
        .parse::<i32>()
        .ok()
        .filter(|it| it.unsigned_abs() < EXPONENT_LIMIT)?;
    let plain = format!("{prefix}0{whole}.{fraction}0{mark}{exponent}");
    let parsed = Extended::from_str_r(&plain, Round::NearestTiesToEven).ok()?;
    (!parsed.status.contains(Status::OVERFLOW) && !parsed.value.is_zero()).then_some(parsed.value)
}

/// To [`DECIMALS`] places, with ties to even, and without the zeros at the end.
fn format(number: Extended) -> String {
    const EXPONENT_OF_ONE: i64 = 16_383 + 63;
    let bits = number.to_bits();
    let exponent = (bits >> 64 & 0x7fff).max(1) as i64 - EXPONENT_OF_ONE;
    let scaled = BigUint::from(u128::from(bits as u64) * 10_u128.pow(DECIMALS as u32));
    let shift = exponent.unsigned_abs();
    let rounded = if exponent >= 0 {
        scaled << shift
    } else {
        let is_tie = scaled.trailing_zeros() == Some(shift - 1);
        let rounds_up = scaled.bit(shift - 1) && (!is_tie || scaled.bit(shift));
        (scaled >> shift) + u8::from(rounds_up)
    };
    let sign = if number.is_negative() && rounded.bits() > 0 {
        "-"
    } else {
        ""
    };
    let digits = format!("{rounded:0>width$}", width = DECIMALS + 1);
    let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
    match fraction.trim_end_matches('0') {
        "" => format!("{sign}{whole}"),
        fraction => format!("{sign}{whole}.{fraction}"),
    }
}

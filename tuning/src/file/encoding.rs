//! From a file's bytes to its text, and back.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::ConfigError;

/// Far above any cluster file; it keeps a wrong path from filling the memory.
const MAX_BYTES: u64 = 1 << 20;

pub(super) fn read(file: &Path) -> Result<String, ConfigError> {
    text(&read_bytes(file)?, file)
}

pub(super) fn read_bytes(file: &Path) -> Result<Vec<u8>, ConfigError> {
    let mut bytes = Vec::new();
    File::open(file)
        .and_then(|open| open.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(unreadable(file))?;
    Ok(bytes)
}

pub(super) fn text(bytes: &[u8], file: &Path) -> Result<String, ConfigError> {
    let invalid = |line, cause: &str| ConfigError::Invalid {
        file: Some(file.to_owned()),
        line,
        cause: cause.to_owned(),
    };
    if bytes.len() as u64 > MAX_BYTES {
        return Err(invalid(None, "over 1 MiB is too large for a cluster file"));
    }
    decode(bytes).map_err(|readable| {
        let cause = "this is neither UTF-8, nor UTF-16 with a byte-order mark; save it as UTF-8";
        invalid(Some(readable.matches('\n').count() + 1), cause)
    })
}

pub(super) fn unreadable(file: &Path) -> impl FnOnce(std::io::Error) -> ConfigError {
    let file = file.to_owned();
    |error| ConfigError::Read { file, error }
}

/// The text of any file that is saved as a cluster file may be.
#[doc(hidden)]
pub fn decode_text(bytes: &[u8]) -> Option<String> {
    decode(bytes).ok()
}

/// Adds `text` to a file's bytes, in the encoding that they have.
pub(super) fn append(bytes: &mut Vec<u8>, text: &str) {
    match bytes[..] {
        [0xff, 0xfe, ..] => bytes.extend(text.encode_utf16().flat_map(u16::to_le_bytes)),
        [0xfe, 0xff, ..] => bytes.extend(text.encode_utf16().flat_map(u16::to_be_bytes)),
        _ => bytes.extend(text.bytes()),
    }
}

/// The text or, as the error, the part of it before the first fault.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    // UTF-16 without a mark, and UTF-32, decode without a fault, but full of zeros.
    match text.split_once('\0') {
        Some((readable, _)) => Err(readable.to_owned()),
        None => Ok(text),
    }
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    str::from_utf8(bytes)
        .map(str::to_owned)
        .map_err(|error| String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| text.clone())?);
    }
    if odd_byte.is_empty() {
        Ok(text)
    } else {
        Err(text)
    }
}

//! Splitting an inline command into words, with Redis's quoting.

use std::ops::Range;

/// Appends each word to `words`, and its place to `spans`. `None` if a quote is unbalanced.
pub(super) fn split(
    mut line: &[u8],
    words: &mut Vec<u8>,
    spans: &mut Vec<Range<u32>>,
) -> Option<()> {
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(());
        }
        let start = words.len() as u32;
        line = word(line, words)?;
        spans.push(start..words.len() as u32);
    }
}

/// Returns what follows the word.
fn word<'a>(mut line: &'a [u8], out: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        match line {
            [] | [b' ' | b'\t' | b'\r', ..] => return Some(line),
            [quote @ (b'"' | b'\''), rest @ ..] => return quoted(*quote, rest, out),
            [byte, rest @ ..] => {
                out.push(*byte);
                line = rest;
            }
        }
    }
}

fn quoted<'a>(quote: u8, mut line: &'a [u8], out: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let (byte, rest) = match line {
            [] => return None,
            [b'\\', b'\'', rest @ ..] => (b'\'', rest),
            [b'\\', rest @ ..] if quote == b'"' => unescape(rest)?,
            [byte, rest @ ..] if *byte == quote => {
                let is_apart = rest.first().is_none_or(u8::is_ascii_whitespace);
                return is_apart.then_some(rest);
            }
            [byte, rest @ ..] => (*byte, rest),
        };
        out.push(byte);
        line = rest;
    }
}

fn unescape(escape: &[u8]) -> Option<(u8, &[u8])> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    if let [b'x', high, low, rest @ ..] = escape
        && let (Some(high), Some(low)) = (hex(high), hex(low))
    {
        return Some(((high << 4 | low) as u8, rest));
    }
    let (byte, rest) = escape.split_first()?;
    let byte = match byte {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => *other,
    };
    Some((byte, rest))
}

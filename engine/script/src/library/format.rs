//! `string.format`.

use crate::number::{self, Notation, Point, Text};
use crate::reply::before_nul;
use crate::vm::{Buffer, Lua, Ticks, charge};

/// What stands between a `%` and its letter.
struct Layout<'a> {
    flags: &'a [u8],
    width: usize,
    precision: Option<usize>,
}

pub(super) fn format(lua: Lua<'_>) -> i32 {
    let mut rest = lua.check_bytes(1);
    charge(Ticks(rest.len()));
    let mut out = Buffer::new(lua);
    let mut argument = 1;
    while let Some(at) = rest.iter().position(|&byte| byte == b'%') {
        out.extend(&rest[..at]);
        rest = &rest[at + 1..];
        if rest.starts_with(b"%") {
            out.push(b'%');
        } else {
            charge(Ticks(100));
            argument += 1;
            lua.require(argument <= lua.top(), argument, c"no value");
            let layout = Layout::take(lua, &mut rest);
            layout.convert(lua, argument, rest.first().copied(), &mut out);
        }
        rest = &rest[1..];
    }
    out.extend(rest);
    out.finish();
    1
}

fn take_count(lua: Lua<'_>, rest: &mut &[u8]) -> usize {
    let length = rest
        .iter()
        .take(3)
        .take_while(|byte| byte.is_ascii_digit())
        .count();
    if length > 2 {
        lua.fail(&[b"invalid format (width or precision too long)"]);
    }
    let digits;
    (digits, *rest) = rest.split_at(length);
    number::parse_ascii(digits).unwrap_or(0)
}

impl<'a> Layout<'a> {
    fn take(lua: Lua<'_>, rest: &mut &'a [u8]) -> Self {
        let length = rest
            .iter()
            .take(6)
            .take_while(|byte| b"-+ #0".contains(byte))
            .count();
        if length > 5 {
            lua.fail(&[b"invalid format (repeated flags)"]);
        }
        let flags;
        (flags, *rest) = rest.split_at(length);
        let width = take_count(lua, rest);
        let precision = rest.strip_prefix(b".").map(|after| {
            *rest = after;
            take_count(lua, rest)
        });
        Self {
            flags,
            width,
            precision,
        }
    }

    fn has(&self, flag: u8) -> bool {
        self.flags.contains(&flag)
    }

    fn sign(&self, negative: bool) -> &'static [u8] {
        match () {
            () if negative => b"-",
            () if self.has(b'+') => b"+",
            () if self.has(b' ') => b" ",
            () => b"",
        }
    }

    /// Appends the prefix, the zeroes and the body, with spaces up to the width.
    fn pad(&self, prefix: &[u8], zeroes: usize, body: &[u8], out: &mut Buffer<'_>) {
        let spaces = &[b' '; 100][..self
            .width
            .saturating_sub(prefix.len() + zeroes + body.len())];
        let (before, after) = if self.has(b'-') {
            (&[][..], spaces)
        } else {
            (spaces, &[][..])
        };
        for part in [before, prefix, &[b'0'; 100][..zeroes], body, after] {
            out.extend(part);
        }
    }

    /// The zeroes that the `0` flag adds to a number of `length` bytes.
    fn filling(&self, length: usize) -> usize {
        if self.has(b'0') && !self.has(b'-') {
            self.width.saturating_sub(length)
        } else {
            0
        }
    }

    fn convert(&self, lua: Lua<'_>, argument: i32, letter: Option<u8>, out: &mut Buffer<'_>) {
        match letter {
            Some(b'c') => {
                let byte = [number::truncate(lua.check_number(argument)) as u8];
                self.pad(b"", 0, before_nul(&byte), out);
            }
            Some(letter @ (b'd' | b'i' | b'o' | b'u' | b'x' | b'X')) => {
                self.integer(letter, lua.check_number(argument), out)
            }
            Some(letter @ (b'e' | b'E' | b'f' | b'g' | b'G')) => {
                self.float(letter, lua.check_number(argument), out)
            }
            Some(b'q') => quote(lua.check_bytes(argument), out),
            Some(b's') => match (lua.check_bytes(argument), self.precision) {
                // Lua copies a long string whole, and passes a short one through C's `sprintf`.
                (text, None) if text.len() >= 100 => out.extend(text),
                (text, most) => self.pad(
                    b"",
                    0,
                    before_nul(&text[..text.len().min(most.unwrap_or(100))]),
                    out,
                ),
            },
            _ => lua.fail(&[
                b"invalid option '%",
                before_nul(letter.as_slice()),
                b"' to 'format'",
            ]),
        }
    }

    fn integer(&self, letter: u8, value: f64, out: &mut Buffer<'_>) {
        let (signed, bits) = (number::truncate(value), number::truncate_unsigned(value));
        let marked = self.has(b'#') && bits != 0;
        let (prefix, digits): (&[u8], Text<24>) = match letter {
            b'o' => (
                b"",
                Text::of(format_args!("{}{bits:o}", if marked { "0" } else { "" })),
            ),
            b'u' => (b"", Text::of(format_args!("{bits}"))),
            b'x' => (
                if marked { b"0x" } else { b"" },
                Text::of(format_args!("{bits:x}")),
            ),
            b'X' => (
                if marked { b"0X" } else { b"" },
                Text::of(format_args!("{bits:X}")),
            ),
            _ => (
                self.sign(signed < 0),
                Text::of(format_args!("{}", signed.unsigned_abs())),
            ),
        };
        let digits =
            if self.precision == Some(0) && bits == 0 && !(letter == b'o' && self.has(b'#')) {
                &[][..]
            } else {
                &digits
            };
        let zeroes = match self.precision {
            Some(least) => least.saturating_sub(digits.len()),
            None => self.filling(prefix.len() + digits.len()),
        };
        self.pad(prefix, zeroes, digits, out);
    }

    fn float(&self, letter: u8, value: f64, out: &mut Buffer<'_>) {
        let notation = match letter {
            b'e' | b'E' => Notation::Scientific,
            b'f' => Notation::Fixed,
            _ => Notation::General,
        };
        let point = if self.has(b'#') {
            Point::Always
        } else {
            Point::IfNeeded
        };
        let mut text = number::format(value.abs(), notation, self.precision.unwrap_or(6), point);
        if letter.is_ascii_uppercase() {
            text.make_uppercase();
        }
        let sign = self.sign(value.is_sign_negative() && !value.is_nan());
        let zeroes = if value.is_finite() {
            self.filling(sign.len() + text.len())
        } else {
            0
        };
        self.pad(sign, zeroes, &text, out);
    }
}

fn quote(text: &[u8], out: &mut Buffer<'_>) {
    out.push(b'"');
    for &byte in text {
        match byte {
            b'"' | b'\\' | b'\n' => out.extend(&[b'\\', byte]),
            b'\r' => out.extend(b"\\r"),
            0 => out.extend(b"\\000"),
            _ => out.push(byte),
        }
    }
    out.push(b'"');
}

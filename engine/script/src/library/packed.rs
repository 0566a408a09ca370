//! The `struct` library, with the sizes and the byte order of x86-64 on every platform.

use std::ffi::CStr;

use super::add_functions;
use crate::number::{self, Text};
use crate::reply::before_nul;
use crate::vm::{Buffer, Lua, Ticks, charge, function};

const MAX_INTEGER_BYTES: usize = 32;

pub(super) fn add(lua: Lua<'_>) {
    add_functions(
        lua,
        &[
            ("pack", function(pack)),
            ("size", function(size)),
            ("unpack", function(unpack)),
        ],
    );
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A size of zero stands for the string's own length.
    Bytes,
    Terminated,
}

/// Reads a format, one field at a time.
struct Format<'a> {
    lua: Lua<'a>,
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(lua: Lua<'a>) -> Self {
        Self {
            lua,
            rest: before_nul(lua.check_bytes(1)),
            big_endian: false,
            alignment: 1,
        }
    }

    fn count_or(&mut self, default: usize) -> usize {
        let digits;
        (digits, self.rest) = self.rest.split_at(
            self.rest
                .iter()
                .take_while(|byte| byte.is_ascii_digit())
                .count(),
        );
        charge(Ticks(4 * digits.len()));
        match number::parse_ascii::<i32>(digits) {
            Some(count) => count as usize,
            None if digits.is_empty() => default,
            None => self.lua.fail(&[b"integral size overflow"]),
        }
    }

    fn refuse(&self, before: &str, count: usize, after: &str) -> ! {
        self.lua
            .fail(&[before, itoa::Buffer::new().format(count), after].map(str::as_bytes))
    }

    /// The next field, its size, and where it starts if the last one ended at `end`.
    fn next(&mut self, end: usize) -> Option<(Field, usize, usize)> {
        loop {
            charge(Ticks(32));
            let letter = *self.rest.split_off_first()?;
            let integer = if letter.is_ascii_lowercase() {
                Field::Signed
            } else {
                Field::Unsigned
            };
            let (field, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.count_or(4) {
                    size @ ..=MAX_INTEGER_BYTES => (integer, size),
                    size => self.refuse("integral size ", size, " is larger than limit of 32"),
                },
                b'f' => (Field::Float, 4),
                b'd' => (Field::Float, 8),
                b'x' => (Field::Padding, 1),
                b'c' => (Field::Bytes, self.count_or(1)),
                b's' => (Field::Terminated, 0),
                _ => {
                    self.control(letter);
                    continue;
                }
            };
            let mask = if field == Field::Bytes {
                0
            } else {
                size.clamp(1, self.alignment) - 1
            };
            return Some((field, size, end + ((mask + 1 - (end & mask)) & mask)));
        }
    }

    fn control(&mut self, letter: u8) {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.big_endian = letter == b'>',
            b'!' => match self.count_or(8) {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => self.refuse("alignment ", other, " is not a power of 2"),
            },
            _ => {
                let message = Text::<32>::of(format_args!(
                    "invalid format option '{}'\0",
                    char::from(letter)
                ));
                self.lua.require(
                    false,
                    1,
                    CStr::from_bytes_until_nul(&message).unwrap_or_default(),
                );
            }
        }
    }

    fn write(&self, bits: u64, size: usize, out: &mut Buffer<'_>) {
        let mut bytes = [0; MAX_INTEGER_BYTES];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        if self.big_endian {
            bytes[..size].reverse();
        }
        out.extend(&bytes[..size]);
    }

    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.big_endian {
            bytes.iter().fold(0, append)
        } else {
            bytes.iter().rev().fold(0, append)
        }
    }
}

fn pack(lua: Lua<'_>) -> i32 {
    let mut format = Format::new(lua);
    let mut out = Buffer::new(lua);
    let mut argument = 1;
    // As in Redis, the first missing argument is reported as nil.
    lua.push_nil();
    while let Some((field, size, start)) = format.next(out.len()) {
        out.extend(&[0; MAX_INTEGER_BYTES][..start - out.len()]);
        argument += i32::from(field != Field::Padding);
        match field {
            Field::Padding => out.push(0),
            Field::Signed | Field::Unsigned => format.write(
                number::truncate_unsigned(lua.check_number(argument)),
                size,
                &mut out,
            ),
            Field::Float => {
                let bits = match (lua.check_number(argument), size) {
                    (value, 4) if value.is_nan() => number::NARROW_NAN_BITS.into(),
                    (value, _) if value.is_nan() => number::NAN_BITS,
                    (value, 4) => (value as f32).to_bits().into(),
                    (value, _) => value.to_bits(),
                };
                format.write(bits, size, &mut out);
            }
            Field::Bytes | Field::Terminated => {
                let bytes = lua.check_bytes(argument);
                lua.require(bytes.len() >= size, argument + 1, c"string too short");
                out.extend(if size == 0 { bytes } else { &bytes[..size] });
                if field == Field::Terminated {
                    out.push(0);
                }
            }
        }
    }
    out.finish();
    1
}

fn unpack(lua: Lua<'_>) -> i32 {
    let mut format = Format::new(lua);
    let data = lua.check_bytes(2);
    let offset = lua.integer_or(3, 1);
    lua.require(offset > 0, 3, c"offset must be 1 or greater");
    lua.set_top(2);
    let mut end = offset as usize - 1;
    while let Some((field, mut size, start)) = format.next(end) {
        lua.reserve(4);
        if field == Field::Bytes && size == 0 {
            if lua.top() == 2 || !lua.is_numeric(-1) {
                lua.fail(&[b"format 'c0' needs a previous size"]);
            }
            size = number::truncate_unsigned(lua.number(-1)) as usize;
            lua.pop(1);
        }
        lua.require(
            start.saturating_add(size) <= data.len(),
            2,
            c"data string too short",
        );
        let bytes = &data[start..start + size];
        match field {
            Field::Padding => {}
            Field::Signed => lua.push_number(number::extend_sign(format.read(bytes), size) as f64),
            Field::Unsigned => lua.push_number(format.read(bytes) as f64),
            Field::Float if size == 4 => {
                lua.push_number(f32::from_bits(format.read(bytes) as u32).into())
            }
            Field::Float => lua.push_number(f64::from_bits(format.read(bytes))),
            Field::Bytes => lua.push_bytes(bytes),
            Field::Terminated => {
                let text = before_nul(&data[start..]);
                if start + text.len() == data.len() {
                    lua.fail(&[b"unfinished string in data"]);
                }
                lua.push_bytes(text);
                size = text.len() + 1;
            }
        }
        end = start + size;
    }
    lua.push_number((end + 1) as f64);
    lua.top() - 2
}

fn size(lua: Lua<'_>) -> i32 {
    let mut format = Format::new(lua);
    let mut end = 0;
    while let Some((field, size, start)) = format.next(end) {
        lua.require(
            field != Field::Terminated,
            1,
            c"option 's' has no fixed size",
        );
        lua.require(
            field != Field::Bytes || size > 0,
            1,
            c"option 'c0' has no fixed size",
        );
        end = start + size;
    }
    lua.push_number(end as f64);
    1
}

//! The `cmsgpack` library.

use super::add_functions;
use crate::number;
use crate::vm::{Buffer, Kind, Lua, Ticks, charge, function};

/// A table this deep is packed as nil, which also ends a cycle.
const PACK_DEPTH: usize = 16;
const UNPACK_DEPTH: usize = 500;

pub(super) fn add(lua: Lua<'_>) {
    add_functions(
        lua,
        &[
            ("pack", function(pack)),
            ("unpack", function(|lua| unpack(lua, 0, 0))),
            (
                "unpack_limit",
                function(|lua| unpack(lua, lua.check_integer(2), lua.integer_or(3, 0))),
            ),
            (
                "unpack_one",
                function(|lua| unpack(lua, 1, lua.integer_or(2, 0))),
            ),
        ],
    );
}

fn pack(lua: Lua<'_>) -> i32 {
    lua.require(lua.top() > 0, 0, c"MessagePack pack needs input.");
    let mut packer = Packer {
        lua,
        out: Buffer::new(lua),
    };
    for argument in 1..=lua.top() {
        lua.push_copy(argument);
        packer.value(0);
    }
    packer.out.finish();
    1
}

struct Packer<'a> {
    lua: Lua<'a>,
    out: Buffer<'a>,
}

impl Packer<'_> {
    /// Writes a marker and the low `width` bytes of `bits`.
    fn put(&mut self, marker: u8, bits: u64, width: usize) {
        self.out.push(marker);
        self.out.extend(&bits.to_be_bytes()[8 - width..]);
    }

    /// Writes a length in the `short` marker if it is below 16, or else after `long` or the next.
    fn length(&mut self, length: usize, short: u8, long: u8) {
        match length {
            0..16 => self.out.push(short | length as u8),
            16..0x1_0000 => self.put(long, length as u64, 2),
            _ => self.put(long + 1, length as u64, 4),
        }
    }

    /// Writes the top value, and pops it.
    fn value(&mut self, depth: usize) {
        let lua = self.lua;
        match lua.kind(-1) {
            Kind::Boolean => self.out.push(0xc2 | u8::from(lua.is_true(-1))),
            Kind::Number => self.number(lua.number(-1)),
            Kind::String => {
                let bytes = lua.check_bytes(-1);
                match bytes.len() {
                    length @ 0..32 => self.out.push(0xa0 | length as u8),
                    length @ 32..256 => self.put(0xd9, length as u64, 1),
                    length => self.length(length, 0xa0, 0xda),
                }
                self.out.extend(bytes);
            }
            Kind::Table if depth < PACK_DEPTH => self.table(depth + 1),
            _ => self.out.push(0xc0),
        }
        lua.pop(1);
    }

    fn number(&mut self, value: f64) {
        let whole = number::truncate(value);
        if value.is_nan() {
            return self.put(0xcb, number::NAN_BITS, 8);
        }
        if whole as f64 != value {
            return match value as f32 {
                narrow if f64::from(narrow) == value => self.put(0xca, narrow.to_bits().into(), 4),
                _ => self.put(0xcb, value.to_bits(), 8),
            };
        }
        let (marker, width) = match whole {
            -32..0x80 => (whole as u8, 0),
            0x80..0x100 => (0xcc, 1),
            0x100..0x1_0000 => (0xcd, 2),
            0x1_0000..0x1_0000_0000 => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80..-32 => (0xd0, 1),
            -0x8000..-0x80 => (0xd1, 2),
            -0x8000_0000..-0x8000 => (0xd2, 4),
            _ => (0xd3, 8),
        };
        self.put(marker, whole as u64, width);
    }

    fn table(&mut self, depth: usize) {
        let lua = self.lua;
        lua.reserve(4);
        let (mut count, mut last) = (0, 0.0f64);
        lua.push_nil();
        while lua.next(-2) {
            let key = if lua.kind(-2) == Kind::Number {
                lua.number(-2)
            } else {
                0.0
            };
            last = if key >= 1.0 && key.floor() == key {
                last.max(key)
            } else {
                f64::INFINITY
            };
            count += 1;
            lua.pop(1);
        }
        if last == count as f64 {
            self.length(count, 0x90, 0xdc);
            for position in 1..=count {
                lua.get_item(-1, position as i32);
                self.value(depth);
            }
        } else {
            self.length(count, 0x80, 0xde);
            lua.push_nil();
            while lua.next(-2) {
                lua.push_copy(-2);
                self.value(depth);
                self.value(depth);
            }
        }
    }
}

/// With no limit and no offset, returns every value. Otherwise it returns the next offset, or -1
/// at the end, and then up to `limit` values.
fn unpack(lua: Lua<'_>, limit: i64, offset: i64) -> i32 {
    let bytes = lua.check_bytes(1);
    let refuse = |before: &str, between: &str| {
        let (mut first, mut second) = (itoa::Buffer::new(), itoa::Buffer::new());
        lua.fail(
            &[
                before,
                first.format(offset),
                between,
                second.format(bytes.len()),
                ".",
            ]
            .map(str::as_bytes),
        )
    };
    if limit < 0 || offset < 0 {
        refuse(
            "Invalid request to unpack with offset of ",
            " and limit of ",
        );
    }
    let Some(rest) = bytes.get(offset as usize..) else {
        refuse("Start offset ", " greater than input length ")
    };
    let everything = limit == 0 && offset == 0;
    let mut unpacker = Unpacker { lua, rest };
    lua.set_top(1);
    while !unpacker.rest.is_empty() && (everything || i64::from(lua.top()) <= limit) {
        unpacker.value(0);
    }
    if everything {
        return lua.top() - 1;
    }
    lua.push_number(if unpacker.rest.is_empty() {
        -1.0
    } else {
        (bytes.len() - unpacker.rest.len()) as f64
    });
    lua.replace(1);
    lua.top()
}

struct Unpacker<'a> {
    lua: Lua<'a>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, length: u64) -> &'a [u8] {
        let Some((bytes, rest)) = self.rest.split_at_checked(length as usize) else {
            self.lua.fail(&[b"Missing bytes in input."])
        };
        self.rest = rest;
        bytes
    }

    fn unsigned(&mut self, width: u64) -> u64 {
        self.take(width)
            .iter()
            .fold(0, |bits, &byte| bits << 8 | u64::from(byte))
    }

    fn value(&mut self, depth: usize) {
        let lua = self.lua;
        charge(Ticks(16));
        lua.reserve(4);
        let marker = self.take(1)[0];
        let length = match marker {
            0x80..=0x9f => u64::from(marker & 15),
            0xa0..=0xbf => u64::from(marker & 31),
            0xd9..=0xdb => self.unsigned(1 << (marker - 0xd9)),
            0xdc..=0xdf => self.unsigned(2 << (marker & 1)),
            _ => return self.scalar(marker),
        };
        if matches!(marker, 0xa0..=0xbf | 0xd9..=0xdb) {
            return lua.push_bytes(self.take(length));
        }
        if depth == UNPACK_DEPTH {
            lua.fail(&[b"Too many nested tables in input."]);
        }
        lua.push_table(0, 0);
        for position in 0..length {
            match marker {
                0x90..=0x9f | 0xdc | 0xdd => lua.push_number((position + 1) as f64),
                _ => self.value(depth + 1),
            }
            self.value(depth + 1);
            lua.set(-3);
        }
    }

    fn scalar(&mut self, marker: u8) {
        let value = match marker {
            0xc0 => return self.lua.push_nil(),
            0xc2 | 0xc3 => return self.lua.push_boolean(marker == 0xc3),
            0..=0x7f | 0xe0.. => f64::from(marker as i8),
            0xca => f32::from_bits(self.unsigned(4) as u32).into(),
            0xcb => f64::from_bits(self.unsigned(8)),
            0xcc..=0xcf => self.unsigned(1 << (marker & 3)) as i64 as f64,
            0xd0..=0xd3 => {
                let width = 1 << (marker & 3);
                number::extend_sign(self.unsigned(width), width as usize) as f64
            }
            _ => self.lua.fail(&[b"Bad data format in input."]),
        };
        self.lua.push_number(value);
    }
}

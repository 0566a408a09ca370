//! A host's RESP reply as a Lua value.

use super::redis::push_error;
use crate::number;
use crate::vm::{Lua, Ticks, charge};

const MAX_DEPTH: usize = 200;

pub(super) fn push(lua: Lua<'_>, reply: &[u8]) {
    let mut reader = Reader { lua, rest: reply };
    if reader.value(0).is_none() || !reader.rest.is_empty() {
        lua.fail(&[b"the reply to the command is not one RESP value"]);
    }
}

struct Reader<'a> {
    lua: Lua<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    /// Takes `length` bytes and the line end after them.
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        let (bytes, rest) = self.rest.split_at_checked(length)?;
        self.rest = rest.strip_prefix(b"\r\n")?;
        Some(bytes)
    }

    /// Replaces the top value with a table that has it as its one field.
    fn wrap(&self, name: &str) {
        self.lua.push_table(0, 1);
        self.lua.insert(-2);
        self.lua.set_field(name);
    }

    fn value(&mut self, depth: usize) -> Option<()> {
        let lua = self.lua;
        let line = self.take(self.rest.iter().position(|&byte| byte == b'\r')?)?;
        charge(Ticks(24 + line.len()));
        let (&marker, text) = line.split_first()?;
        match marker {
            b'$' | b'*' if text == b"-1" => lua.push_boolean(false),
            b'$' => lua.push_bytes(self.take(number::parse_ascii(text)?)?),
            b':' => lua.push_number(number::parse_ascii::<i64>(text)? as f64),
            b'_' => lua.push_nil(),
            b'#' => lua.push_boolean(text == b"t"),
            b'+' | b'(' => {
                lua.push_bytes(text);
                self.wrap(if marker == b'+' { "ok" } else { "big_number" });
            }
            b'-' => {
                push_error(lua, text);
                lua.push_boolean(true);
                lua.set_field("ignore_error_stats_update");
            }
            b',' => {
                lua.push_number(number::parse_prefix(text)?.0);
                self.wrap("double");
            }
            b'=' => {
                let bytes = self.take(number::parse_ascii(text)?)?;
                lua.push_bytes(bytes.get(4..)?);
                self.wrap("string");
                lua.push_bytes(&bytes[..3]);
                lua.set_field("format");
                self.wrap("verbatim_string");
            }
            b'*' | b'%' | b'~' if depth < MAX_DEPTH => {
                self.aggregate(marker, number::parse_ascii(text)?, depth + 1)?
            }
            _ => return None,
        }
        Some(())
    }

    fn aggregate(&mut self, marker: u8, count: usize, depth: usize) -> Option<()> {
        let lua = self.lua;
        if count > self.rest.len() {
            return None;
        }
        lua.reserve(8);
        lua.push_table(if marker == b'*' { count } else { 0 }, 0);
        for position in 1..=count {
            self.value(depth)?;
            match marker {
                b'*' => {
                    lua.set_item(-2, position as i32);
                    continue;
                }
                b'%' => self.value(depth)?,
                _ => lua.push_boolean(true),
            }
            lua.set(-3);
        }
        if marker != b'*' {
            self.wrap(if marker == b'%' { "map" } else { "set" });
        }
        Some(())
    }
}

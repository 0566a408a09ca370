//! A script's result as a RESP reply.

use crate::vm::{Buffer, Kind, Lua, Ticks, charge};
use crate::{Protocol, number};

/// How deep tables may nest in a reply. A cyclic one ends here.
const MAX_DEPTH: usize = 200;

enum Refusal {
    TooLong,
    TooDeep,
}

/// Appends the value on top of the stack.
pub(crate) fn value(lua: Lua<'_>, protocol: Protocol, max_bytes: usize, reply: &mut Vec<u8>) {
    // A weak table would lose entries between its count and its contents.
    lua.stop_collecting();
    let mut writer = Writer {
        lua,
        protocol,
        max_bytes,
        out: Buffer::new(lua),
    };
    match writer.value(0) {
        Ok(()) => reply.extend_from_slice(&writer.out),
        Err(Refusal::TooLong) => too_long(max_bytes, reply),
        Err(Refusal::TooDeep) => error(b"ERR reached lua stack limit", max_bytes, reply),
    }
}

/// Appends an error reply of one line.
pub(crate) fn error(message: &[u8], max_bytes: usize, reply: &mut Vec<u8>) {
    if message.len() + 3 > max_bytes {
        return too_long(max_bytes, reply);
    }
    reply.push(b'-');
    reply.extend(message.iter().copied().map(within_line));
    reply.extend_from_slice(b"\r\n");
}

fn too_long(max_bytes: usize, reply: &mut Vec<u8>) {
    let message =
        format!("-ERR the script's reply is longer than the limit of {max_bytes} bytes\r\n");
    reply.extend_from_slice(message.as_bytes());
}

fn within_line(byte: u8) -> u8 {
    if is_line_end(byte) { b' ' } else { byte }
}

fn is_line_end(byte: u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

/// The part of a message that Redis sees, which takes it as a C string.
pub(crate) fn before_nul(text: &[u8]) -> &[u8] {
    charge(Ticks(text.len()));
    &text[..text
        .iter()
        .position(|&byte| byte == 0)
        .unwrap_or(text.len())]
}

/// A message without the line ends at either end of it.
pub(crate) fn trim_line_ends(text: &[u8]) -> &[u8] {
    let start = text
        .iter()
        .position(|&byte| !is_line_end(byte))
        .unwrap_or(0);
    let end = text
        .iter()
        .rposition(|&byte| !is_line_end(byte))
        .map_or(0, |last| last + 1);
    &text[start..end]
}

struct Writer<'a> {
    lua: Lua<'a>,
    protocol: Protocol,
    max_bytes: usize,
    out: Buffer<'a>,
}

impl<'a> Writer<'a> {
    fn put(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        if self.out.len() + bytes.len() > self.max_bytes {
            return Err(Refusal::TooLong);
        }
        self.out.extend(bytes);
        Ok(())
    }

    fn line(&mut self, marker: u8, text: &[u8]) -> Result<(), Refusal> {
        self.put(&[marker])?;
        self.text(text)
    }

    fn text(&mut self, text: &[u8]) -> Result<(), Refusal> {
        charge(Ticks(text.len()));
        for (index, piece) in text.split(|&byte| is_line_end(byte)).enumerate() {
            if index > 0 {
                self.put(b" ")?;
            }
            self.put(piece)?;
        }
        self.put(b"\r\n")
    }

    fn header(&mut self, marker: u8, count: impl itoa::Integer) -> Result<(), Refusal> {
        self.line(marker, itoa::Buffer::new().format(count).as_bytes())
    }

    fn bulk(&mut self, marker: u8, prefix: &[u8], bytes: &[u8]) -> Result<(), Refusal> {
        self.header(marker, prefix.len() + bytes.len())?;
        self.put(prefix)?;
        self.put(bytes)?;
        self.put(b"\r\n")
    }

    /// A value that has a type of its own in RESP3, and is a string in RESP2.
    fn numeral(&mut self, marker: u8, text: &[u8]) -> Result<(), Refusal> {
        if self.protocol == Protocol::Resp3 {
            return self.line(marker, text);
        }
        self.header(b'$', text.len())?;
        self.text(text)
    }

    /// Writes the top value, and pops it.
    fn value(&mut self, depth: usize) -> Result<(), Refusal> {
        let lua = self.lua;
        let index = lua.top();
        match (lua.kind(index), self.protocol) {
            (Kind::String, _) => self.bulk(b'$', b"", lua.bytes(index).unwrap_or_default()),
            (Kind::Number, _) => self.header(b':', number::truncate(lua.number(index))),
            (Kind::Table, _) => self.table(index, depth),
            (Kind::Boolean, Protocol::Resp3) if lua.settings().protocol == Protocol::Resp3 => self
                .put(if lua.is_true(index) {
                    b"#t\r\n"
                } else {
                    b"#f\r\n"
                }),
            (Kind::Boolean, _) if lua.is_true(index) => self.put(b":1\r\n"),
            (Kind::Boolean, _) if lua.settings().protocol == Protocol::Resp3 => self.put(b":0\r\n"),
            (_, Protocol::Resp2) => self.put(b"$-1\r\n"),
            (_, Protocol::Resp3) => self.put(b"_\r\n"),
        }?;
        lua.set_top(index - 1);
        Ok(())
    }

    fn string_field(&self, table: i32, name: &str) -> Option<&'a [u8]> {
        (self.lua.get_field(table, name) == Kind::String).then(|| self.lua.bytes(-1))?
    }

    fn table(&mut self, table: i32, depth: usize) -> Result<(), Refusal> {
        let lua = self.lua;
        if depth == MAX_DEPTH {
            return Err(Refusal::TooDeep);
        }
        lua.reserve(16);
        if let Some(message) = self.string_field(table, "err") {
            let message = before_nul(message);
            let end = message
                .iter()
                .rposition(|&byte| !is_line_end(byte))
                .map_or(0, |last| last + 1);
            return self.line(b'-', &message[..end]);
        }
        if let Some(status) = self.string_field(table, "ok") {
            return self.line(b'+', before_nul(status));
        }
        if lua.get_field(table, "double") == Kind::Number {
            return self.numeral(b',', &number::general(lua.number(-1), number::EXACT_DIGITS));
        }
        if let Some(digits) = self.string_field(table, "big_number") {
            return self.numeral(b'(', digits);
        }
        if lua.get_field(table, "verbatim_string") == Kind::Table {
            let fields = lua.top();
            if let (Some(format), Some(text)) = (
                self.string_field(fields, "format"),
                self.string_field(fields, "string"),
            ) {
                return self.verbatim(before_nul(format), text);
            }
        }
        if lua.get_field(table, "map") == Kind::Table {
            return self.map(lua.top(), depth + 1);
        }
        if lua.get_field(table, "set") == Kind::Table {
            return self.set(lua.top(), depth + 1);
        }
        lua.set_top(table);
        let mut length = 0;
        while lua.get_item(table, length + 1) != Kind::Nil {
            lua.pop(1);
            length += 1;
        }
        self.header(b'*', length)?;
        (1..=length).try_for_each(|position| {
            lua.get_item(table, position);
            self.value(depth + 1)
        })
    }

    fn verbatim(&mut self, format: &[u8], text: &[u8]) -> Result<(), Refusal> {
        let mut prefix = *b"   :";
        prefix
            .iter_mut()
            .zip(format)
            .take(3)
            .for_each(|(to, from)| *to = *from);
        match self.protocol {
            Protocol::Resp2 => self.bulk(b'$', b"", text),
            Protocol::Resp3 => self.bulk(b'=', &prefix, text),
        }
    }

    fn count(&self, table: i32) -> usize {
        let mut count = 0;
        self.lua.push_nil();
        while self.lua.next(table) {
            self.lua.pop(1);
            count += 1;
        }
        count
    }

    fn map(&mut self, table: i32, depth: usize) -> Result<(), Refusal> {
        match self.protocol {
            Protocol::Resp2 => self.header(b'*', 2 * self.count(table)),
            Protocol::Resp3 => self.header(b'%', self.count(table)),
        }?;
        self.lua.push_nil();
        while self.lua.next(table) {
            self.lua.push_copy(-2);
            self.value(depth)?;
            self.value(depth)?;
        }
        Ok(())
    }

    fn set(&mut self, table: i32, depth: usize) -> Result<(), Refusal> {
        let marker = if self.protocol == Protocol::Resp3 {
            b'~'
        } else {
            b'*'
        };
        self.header(marker, self.count(table))?;
        self.lua.push_nil();
        while self.lua.next(table) {
            self.lua.pop(1);
            self.lua.push_copy(-1);
            self.value(depth)?;
        }
        Ok(())
    }
}

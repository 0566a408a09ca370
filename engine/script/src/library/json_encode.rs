//! `cjson.encode`, with the settings that Redis starts with.

use crate::number::{self, Text};
use crate::vm::{Buffer, Kind, Lua, Ticks, charge};

const MAX_DEPTH: usize = 1000;
/// An array longer than this must have a value in at least half of its positions.
const SPARSE_LENGTH: f64 = 10.0;

pub(super) fn encode(lua: Lua<'_>) -> i32 {
    lua.require(lua.top() == 1, 1, c"expected 1 argument");
    let mut encoder = Encoder {
        lua,
        out: Buffer::new(lua),
    };
    encoder.value(1);
    encoder.out.finish();
    1
}

struct Encoder<'a> {
    lua: Lua<'a>,
    out: Buffer<'a>,
}

impl Encoder<'_> {
    fn refuse(&self, index: i32, reason: &str) -> ! {
        self.lua.fail(&[
            b"Cannot serialise ",
            self.lua.type_name(index),
            b": ",
            reason.as_bytes(),
        ])
    }

    /// Writes the top value, and pops it.
    fn value(&mut self, depth: usize) {
        let lua = self.lua;
        if lua.kind(-1) != Kind::Table {
            self.scalar();
        } else if depth > MAX_DEPTH {
            lua.fail(&[b"Cannot serialise, excessive nesting (1001)"]);
        } else {
            lua.reserve(6);
            match self.array_length() {
                Some(length) => self.array(length, depth),
                None => self.object(depth),
            }
        }
        lua.pop(1);
    }

    fn scalar(&mut self) {
        match self.lua.kind(-1) {
            Kind::String => self.string(-1),
            Kind::Number => self.number(-1),
            Kind::Boolean => self.out.extend(if self.lua.is_true(-1) {
                b"true"
            } else {
                b"false"
            }),
            Kind::Nil | Kind::Null => self.out.extend(b"null"),
            _ => self.refuse(-1, "type not supported"),
        }
    }

    fn number(&mut self, index: i32) {
        let value = self.lua.number(index);
        if !value.is_finite() {
            self.refuse(index, "must not be NaN or Inf");
        }
        self.out.extend(&number::general(value, number::LUA_DIGITS));
    }

    fn string(&mut self, index: i32) {
        let mut rest = self.lua.check_bytes(index);
        charge(Ticks(2 * rest.len()));
        self.out.push(b'"');
        while let Some(at) = rest
            .iter()
            .position(|byte| matches!(byte, 0..32 | 127 | b'"' | b'/' | b'\\'))
        {
            self.out.extend(&rest[..at]);
            match rest[at] {
                8 => self.out.extend(b"\\b"),
                12 => self.out.extend(b"\\f"),
                b'\t' => self.out.extend(b"\\t"),
                b'\n' => self.out.extend(b"\\n"),
                b'\r' => self.out.extend(b"\\r"),
                byte @ (b'"' | b'/' | b'\\') => self.out.extend(&[b'\\', byte]),
                byte => {
                    charge(Ticks(48));
                    self.out
                        .extend(&Text::<8>::of(format_args!("\\u{byte:04x}")));
                }
            }
            rest = &rest[at + 1..];
        }
        self.out.extend(rest);
        self.out.push(b'"');
    }

    /// The last position of the top table, if it has keys and all are positions.
    fn array_length(&self) -> Option<i32> {
        let lua = self.lua;
        let (mut last, mut count) = (0.0f64, 0.0);
        lua.push_nil();
        while lua.next(-2) {
            let key = if lua.kind(-2) == Kind::Number {
                lua.number(-2)
            } else {
                0.0
            };
            if key < 1.0 || key.floor() != key {
                lua.pop(2);
                return None;
            }
            last = last.max(key);
            count += 1.0;
            lua.pop(1);
        }
        if last > SPARSE_LENGTH.max(2.0 * count) {
            self.refuse(-1, "excessively sparse array");
        }
        (last > 0.0).then_some(last as i32)
    }

    fn array(&mut self, length: i32, depth: usize) {
        for position in 1..=length {
            self.out.push(if position == 1 { b'[' } else { b',' });
            self.lua.get_item(-1, position);
            self.value(depth + 1);
        }
        self.out.push(b']');
    }

    fn object(&mut self, depth: usize) {
        self.out.push(b'{');
        let start = self.out.len();
        self.lua.push_nil();
        while self.lua.next(-2) {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match self.lua.kind(-2) {
                Kind::String => self.string(-2),
                Kind::Number => {
                    self.out.push(b'"');
                    self.number(-2);
                    self.out.push(b'"');
                }
                _ => self.refuse(-2, "table key must be a number or string"),
            }
            self.out.push(b':');
            self.value(depth + 1);
        }
        self.out.push(b'}');
    }
}

//! `cjson.decode`, with the settings that Redis starts with.

use crate::number;
use crate::vm::{Buffer, Lua, Ticks, charge};

const MAX_DEPTH: usize = 1000;

/// A token that is a whole value has been pushed on the stack.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    ObjectBegin,
    ObjectEnd,
    ArrayBegin,
    ArrayEnd,
    String,
    Number,
    Boolean,
    Null,
    Colon,
    Comma,
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::ObjectBegin => "T_OBJ_BEGIN",
            Self::ObjectEnd => "T_OBJ_END",
            Self::ArrayBegin => "T_ARR_BEGIN",
            Self::ArrayEnd => "T_ARR_END",
            Self::String => "T_STRING",
            Self::Number => "T_NUMBER",
            Self::Boolean => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::Colon => "T_COLON",
            Self::Comma => "T_COMMA",
            Self::End => "T_END",
            Self::Invalid(problem) => problem,
        }
    }
}

pub(super) fn decode(lua: Lua<'_>) -> i32 {
    lua.require(lua.top() == 1, 1, c"expected 1 argument");
    let text = lua.check_bytes(1);
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        lua.fail(&[b"JSON parser does not support UTF-16 or UTF-32"]);
    }
    charge(Ticks(3 * text.len()));
    let mut decoder = Decoder {
        lua,
        text,
        at: 0,
        token_start: 0,
        string: Buffer::new(lua),
    };
    let first = decoder.token();
    decoder.value(first, 1);
    decoder.expect(Token::End, "the end");
    decoder.string.free();
    1
}

struct Decoder<'a> {
    lua: Lua<'a>,
    text: &'a [u8],
    at: usize,
    /// Where the last token began, or where an invalid one went wrong.
    token_start: usize,
    string: Buffer<'a>,
}

impl Decoder<'_> {
    fn fail(&self, parts: [&str; 4]) -> ! {
        let [a, b, c, d] = parts.map(str::as_bytes);
        self.lua.fail(&[
            a,
            b,
            c,
            d,
            b" at character ",
            itoa::Buffer::new().format(self.token_start + 1).as_bytes(),
        ])
    }

    fn unexpected(&self, found: Token, expected: &str) -> ! {
        self.fail(["Expected ", expected, " but found ", found.name()])
    }

    fn expect(&mut self, token: Token, expected: &str) {
        let found = self.token();
        if found != token {
            self.unexpected(found, expected);
        }
    }

    fn value(&mut self, first: Token, depth: usize) {
        match first {
            Token::String | Token::Number | Token::Boolean | Token::Null => {}
            Token::ObjectBegin | Token::ArrayBegin if depth > MAX_DEPTH => {
                self.fail(["Found too many nested data structures (1001)", "", "", ""])
            }
            Token::ObjectBegin => self.container(Token::ObjectEnd, depth),
            Token::ArrayBegin => self.container(Token::ArrayEnd, depth),
            _ => self.unexpected(first, "value"),
        }
    }

    fn container(&mut self, end: Token, depth: usize) {
        self.lua.reserve(6);
        self.lua.push_table(0, 0);
        let mut token = self.token();
        if token == end {
            return;
        }
        let mut position = 0;
        loop {
            let expected = if end == Token::ArrayEnd {
                position += 1;
                self.value(token, depth + 1);
                self.lua.set_item(-2, position);
                "comma or array end"
            } else {
                if token != Token::String {
                    self.unexpected(token, "object key string");
                }
                self.expect(Token::Colon, "colon");
                token = self.token();
                self.value(token, depth + 1);
                self.lua.set(-3);
                "comma or object end"
            };
            match self.token() {
                Token::Comma => token = self.token(),
                found if found == end => return,
                found => self.unexpected(found, expected),
            }
        }
    }

    fn token(&mut self) -> Token {
        charge(Ticks(16));
        self.at += self.text[self.at..]
            .iter()
            .take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r'))
            .count();
        self.token_start = self.at;
        let rest = &self.text[self.at..];
        let (token, length) = match rest {
            [] | [0, ..] => (Token::End, 0),
            [b'{', ..] => (Token::ObjectBegin, 1),
            [b'}', ..] => (Token::ObjectEnd, 1),
            [b'[', ..] => (Token::ArrayBegin, 1),
            [b']', ..] => (Token::ArrayEnd, 1),
            [b':', ..] => (Token::Colon, 1),
            [b',', ..] => (Token::Comma, 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => {
                self.lua.push_boolean(true);
                (Token::Boolean, 4)
            }
            [b'f', b'a', b'l', b's', b'e', ..] => {
                self.lua.push_boolean(false);
                (Token::Boolean, 5)
            }
            [b'n', b'u', b'l', b'l', ..] => {
                self.lua.push_null();
                (Token::Null, 4)
            }
            [
                first @ (b'+' | b'-' | b'0'..=b'9' | b'i' | b'I' | b'n' | b'N'),
                ..,
            ] => match number::parse_prefix(rest) {
                Some((value, length)) => {
                    self.lua.push_number(value);
                    (Token::Number, length)
                }
                None if first.is_ascii_alphabetic() => (Token::Invalid("invalid token"), 0),
                None => (Token::Invalid("invalid number"), 0),
            },
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.at += length;
        token
    }

    fn string(&mut self) -> Token {
        self.string.clear();
        self.at += 1;
        let problem = loop {
            let rest = &self.text[self.at..];
            let plain = rest
                .iter()
                .take_while(|byte| !matches!(byte, b'"' | b'\\' | 0))
                .count();
            self.string.extend(&rest[..plain]);
            self.at += plain;
            let escaped = match rest[plain..] {
                [b'"', ..] => {
                    self.at += 1;
                    self.lua.push_bytes(&self.string);
                    return Token::String;
                }
                [b'\\', b'u', ..] => match unicode_escape(&rest[plain..]) {
                    Some((character, length)) => {
                        self.string
                            .extend(character.encode_utf8(&mut [0; 4]).as_bytes());
                        self.at += length;
                        continue;
                    }
                    None => break "invalid unicode escape code",
                },
                [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => byte,
                [b'\\', b'b', ..] => 8,
                [b'\\', b'f', ..] => 12,
                [b'\\', b'n', ..] => b'\n',
                [b'\\', b'r', ..] => b'\r',
                [b'\\', b't', ..] => b'\t',
                [b'\\', ..] => break "invalid escape code",
                _ => break "unexpected end of string",
            };
            self.string.push(escaped);
            self.at += 2;
        };
        self.token_start = self.at;
        Token::Invalid(problem)
    }
}

/// The character of one `\uXXXX`, or of a surrogate pair, and the bytes that it takes.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |start: usize| {
        let digits = text.get(start..start + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, &digit| {
            Some(unit << 4 | char::from(digit).to_digit(16)? as u16)
        })
    };
    let character = char::decode_utf16([0, 6].into_iter().map_while(unit))
        .next()?
        .ok()?;
    Some((character, 6 * character.len_utf16()))
}

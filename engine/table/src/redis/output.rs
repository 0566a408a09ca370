//! Writing replies in RESP.

use std::borrow::Cow;

const KEPT_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

impl Protocol {
    /// The first byte of a message to a subscriber.
    pub fn push_mark(self) -> u8 {
        match self {
            Self::Resp2 => b'*',
            Self::Resp3 => b'>',
        }
    }
}

/// The text of an error reply, its code first.
pub type ErrorReply = Cow<'static, str>;

/// Whether a command was taken, or the reply that refuses it.
pub type Handled = Result<(), ErrorReply>;

/// A queue of encoded replies.
#[derive(Default)]
pub struct Output {
    pub protocol: Protocol,
    bytes: Vec<u8>,
    start: usize,
}

impl Output {
    /// Has `write` add its replies to `bytes`.
    #[inline]
    pub fn append_to<T>(
        bytes: &mut Vec<u8>,
        protocol: Protocol,
        write: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let mut out = Self {
            protocol,
            start: bytes.len(),
            bytes: std::mem::take(bytes),
        };
        let result = write(&mut out);
        *bytes = out.bytes;
        result
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.start += count;
        if count > 0 && self.start >= self.len() {
            self.bytes.drain(..self.start);
            self.bytes.shrink_to(KEPT_BYTES.max(2 * self.bytes.len()));
            self.start = 0;
        }
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    /// A line break in a client's text would let it forge a second reply.
    pub fn error(&mut self, text: &str) {
        self.line(b'-', text.replace(['\r', '\n'], " ").as_bytes());
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        self.number(b':', number);
    }

    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.bytes.reserve(bytes.len() + 16);
        self.number(b'$', bytes.len());
        self.raw(bytes);
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn value(&mut self, value: Option<&[u8]>) {
        match (value, self.protocol) {
            (Some(bytes), _) => self.bulk(bytes),
            (None, Protocol::Resp2) => self.raw(b"$-1\r\n"),
            (None, Protocol::Resp3) => self.raw(b"_\r\n"),
        }
    }

    /// Text for a person to read.
    pub fn verbatim(&mut self, text: &str) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(text);
        }
        self.number(b'=', text.len() + 4);
        self.raw(b"txt:");
        self.raw(text.as_bytes());
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.number(b'*', len);
    }

    pub fn null_array(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.raw(b"*-1\r\n"),
            Protocol::Resp3 => self.raw(b"_\r\n"),
        }
    }

    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(2 * pairs),
            Protocol::Resp3 => self.number(b'%', pairs),
        }
    }

    pub fn set(&mut self, len: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(len),
            Protocol::Resp3 => self.number(b'~', len),
        }
    }

    /// An array that no command has asked for.
    pub fn push(&mut self, len: usize) {
        self.number(self.protocol.push_mark(), len);
    }

    fn number(&mut self, kind: u8, number: impl itoa::Integer) {
        self.line(kind, itoa::Buffer::new().format(number).as_bytes());
    }

    #[inline]
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.raw(text);
        self.raw(b"\r\n");
    }
}

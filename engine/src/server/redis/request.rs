//! Parsing requests where they lie, and carrying on when more of one arrives.

use std::ops::Range;

use baton_table::redis::args::{Args, Span};
use baton_table::redis::output::ErrorReply;
use baton_table::redis::parse_integer;

use super::inline;

/// The longest request, as sent.
pub(super) const MAX_REQUEST_BYTES: usize = 4 << 20;

/// The longest inline command, or line that gives a length.
const MAX_LINE_BYTES: usize = 64 << 10;

/// Redis's limits for a client that has not authenticated.
const UNAUTHENTICATED_ARGUMENTS: i64 = 10;
const UNAUTHENTICATED_BULK_BYTES: i64 = 16 << 10;

const KEPT_SPANS: usize = 256;

pub(super) enum Parsed<'a> {
    /// A request, which may be empty, and how many bytes it took.
    Whole(Args<'a>, usize),
    /// The request takes at least this many bytes, or any more than there are.
    Partial(usize),
}

#[derive(Default)]
pub(super) struct Parser {
    spans: Vec<Span>,
    /// How far the request has been parsed, and how many arguments are to come.
    at: usize,
    left: usize,
    /// The words of an inline command, without their quotes.
    words: Vec<u8>,
}

impl Parser {
    pub fn size(&self) -> usize {
        self.spans.capacity() * size_of::<Span>() + self.words.capacity()
    }

    /// Gives back the memory that a large request took.
    pub fn trim(&mut self) {
        if self.left == 0 {
            self.spans.clear();
            self.spans.shrink_to(KEPT_SPANS);
            self.words.clear();
            self.words.shrink_to(KEPT_SPANS);
        }
    }

    /// Parses the request that `input` starts with. After an error the connection must close.
    #[inline]
    pub fn parse<'a>(
        &'a mut self,
        input: &'a [u8],
        is_authenticated: bool,
    ) -> Result<Parsed<'a>, ErrorReply> {
        if self.left == 0 {
            self.spans.clear();
            match input.first() {
                None => return Ok(Parsed::Partial(0)),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(input),
            }
            let Some((count, end)) = length(input, "too big mbulk count string")? else {
                return Ok(Parsed::Partial(0));
            };
            let count = count.filter(|count| *count <= i32::MAX.into());
            let count = count.ok_or_else(|| fault("invalid multibulk length"))?;
            if count > UNAUTHENTICATED_ARGUMENTS && !is_authenticated {
                return Err(fault("unauthenticated multibulk length"));
            }
            (self.at, self.left) = (end, count.max(0) as usize);
        }
        while self.left > 0 {
            let Some(bulk) = bulk_at(input, self.at, is_authenticated)? else {
                return Ok(Parsed::Partial(0));
            };
            if input.len() < bulk.end + 2 {
                return Ok(Parsed::Partial(bulk.end + 2));
            }
            self.spans.push(bulk.start as u32..bulk.end as u32);
            (self.at, self.left) = (bulk.end + 2, self.left - 1);
        }
        let (bytes, spans) = (input, &self.spans);
        Ok(Parsed::Whole(Args { bytes, spans }, self.at))
    }

    fn parse_inline(&mut self, input: &[u8]) -> Result<Parsed<'_>, ErrorReply> {
        let Some(end) = line_end(input, b'\n', "too big inline request")? else {
            return Ok(Parsed::Partial(0));
        };
        self.words.clear();
        inline::split(&input[..end], &mut self.words, &mut self.spans)
            .ok_or_else(|| fault("unbalanced quotes in request"))?;
        let (bytes, spans) = (&self.words, &self.spans);
        Ok(Parsed::Whole(Args { bytes, spans }, end + 1))
    }
}

/// Where the argument announced at `at` lies, or will.
#[inline]
fn bulk_at(input: &[u8], at: usize, is_trusted: bool) -> Result<Option<Range<usize>>, ErrorReply> {
    let Some((len, header)) = length(&input[at..], "too big bulk count string")? else {
        return Ok(None);
    };
    if input[at] != b'$' {
        return Err(fault(&format!("expected '$', got '{}'", input[at] as char)));
    }
    let len = len.filter(|len| (0..=512 << 20).contains(len));
    let len = len.ok_or_else(|| fault("invalid bulk length"))?;
    if len > UNAUTHENTICATED_BULK_BYTES && !is_trusted {
        return Err(fault("unauthenticated bulk length"));
    }
    let bulk = at + header..at + header + len as usize;
    if bulk.end > MAX_REQUEST_BYTES {
        let text = format!("request is longer than the limit of {MAX_REQUEST_BYTES} bytes");
        return Err(fault(&text));
    }
    Ok(Some(bulk))
}

/// The number after the first byte of a line, if it is one, and where the next line starts.
#[inline]
fn length(input: &[u8], too_long: &str) -> Result<Option<(Option<i64>, usize)>, ErrorReply> {
    let digit = |byte: u8| i64::from(byte - b'0');
    Ok(match *input {
        [b'*' | b'$', ones @ b'0'..=b'9', b'\r', _, ..] => Some((Some(digit(ones)), 4)),
        [
            b'*' | b'$',
            tens @ b'1'..=b'9',
            ones @ b'0'..=b'9',
            b'\r',
            _,
            ..,
        ] => Some((Some(10 * digit(tens) + digit(ones)), 5)),
        _ => line_end(input, b'\r', too_long)?
            .filter(|end| end + 2 <= input.len())
            .map(|end| (input.get(1..end).and_then(parse_integer), end + 2)),
    })
}

fn line_end(input: &[u8], mark: u8, too_long: &str) -> Result<Option<usize>, ErrorReply> {
    let mut line = input.iter().take(MAX_LINE_BYTES + 1);
    match line.position(|&byte| byte == mark) {
        None if input.len() > MAX_LINE_BYTES => Err(fault(too_long)),
        end => Ok(end),
    }
}

#[cold]
fn fault(text: &str) -> ErrorReply {
    format!("ERR Protocol error: {text}").into()
}

//! Lua's patterns, with a charge for each step and a bound on recursion.

use std::ops::Range;

use crate::number::is_space;
use crate::vm::{Lua, Ticks, charge};

const MAX_CAPTURES: usize = 32;
/// How many captures and repetitions may be open to backtracking at once.
const MAX_DEPTH: usize = 500;

#[derive(Clone, Copy)]
enum Capture {
    Open(u32),
    Closed(u32, u32),
    Position(u32),
}

pub(super) struct Matcher<'a> {
    lua: Lua<'a>,
    subject: &'a [u8],
    pattern: &'a [u8],
    captures: [Capture; MAX_CAPTURES],
    count: usize,
}

fn in_class(byte: u8, class: u8) -> bool {
    let member = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => is_space(byte),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == class,
    };
    member == class.is_ascii_lowercase()
}

/// Whether `byte` is in the set that is written between brackets as `set`.
fn in_set(byte: u8, set: &[u8]) -> bool {
    let negated = set.starts_with(b"^");
    let mut rest = &set[usize::from(negated)..];
    loop {
        let (member, length) = match *rest {
            [] => return negated,
            [b'%', class, ..] => (in_class(byte, class), 2),
            [first, b'-', last, ..] => ((first..=last).contains(&byte), 3),
            [only, ..] => (only == byte, 1),
        };
        if member {
            return !negated;
        }
        rest = &rest[length..];
    }
}

/// Whether `byte` fits `item`, which is a pattern for one byte.
fn fits(byte: u8, item: &[u8]) -> bool {
    charge(Ticks(4 + 3 * item.len()));
    match item {
        [b'.'] => true,
        [b'%', class] => in_class(byte, *class),
        [b'[', set @ .., b']'] => in_set(byte, set),
        _ => item[0] == byte,
    }
}

impl<'a> Matcher<'a> {
    pub(super) fn new(lua: Lua<'a>, subject: &'a [u8], pattern: &'a [u8]) -> Self {
        // In Lua 5.1 a pattern ends at a zero byte.
        let pattern = crate::reply::before_nul(pattern);
        Self {
            lua,
            subject,
            pattern,
            captures: [Capture::Open(0); MAX_CAPTURES],
            count: 0,
        }
    }

    /// The end of a match that begins at `start`.
    pub(super) fn match_at(&mut self, start: usize) -> Option<usize> {
        self.count = 0;
        self.advance(start, self.pattern, 0)
    }

    fn fail(&self, message: &str) -> ! {
        self.lua.fail(&[message.as_bytes()])
    }

    /// Splits a pattern after its first item.
    fn split_item(&self, pattern: &'a [u8]) -> (&'a [u8], &'a [u8]) {
        let length = match pattern {
            [b'%'] => self.fail("malformed pattern (ends with '%')"),
            [b'%', ..] => 2,
            [b'[', rest @ ..] => {
                let mut at = usize::from(rest.starts_with(b"^"));
                loop {
                    charge(Ticks(4));
                    match rest.get(at) {
                        None => self.fail("malformed pattern (missing ']')"),
                        Some(b'%') => at += 2,
                        Some(_) => at += 1,
                    }
                    if rest.get(at) == Some(&b']') {
                        break at + 2;
                    }
                }
            }
            _ => 1,
        };
        pattern.split_at(length)
    }

    fn advance(&mut self, mut at: usize, mut pattern: &'a [u8], depth: usize) -> Option<usize> {
        if depth > MAX_DEPTH {
            self.fail("pattern too complex");
        }
        loop {
            charge(Ticks(10));
            (at, pattern) = match pattern {
                [] => return Some(at),
                [b'$'] => return (at == self.subject.len()).then_some(at),
                [b'(', b')', rest @ ..] => {
                    return self.open(Capture::Position(at as u32), at, rest, depth);
                }
                [b'(', rest @ ..] => return self.open(Capture::Open(at as u32), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => self.fail("unbalanced pattern"),
                [b'%', b'f', rest @ ..] => (at, self.frontier(at, rest)?),
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => {
                    let (item, rest) = self.split_item(pattern);
                    match rest {
                        [b'*', rest @ ..] => return self.longest(at, item, rest, depth),
                        [b'+', rest @ ..] => {
                            return self.longest(self.step(at, item)?, item, rest, depth);
                        }
                        [b'-', rest @ ..] => return self.shortest(at, item, rest, depth),
                        [b'?', rest @ ..] => match self
                            .step(at, item)
                            .and_then(|next| self.advance(next, rest, depth + 1))
                        {
                            None => (at, rest),
                            end => return end,
                        },
                        _ => (self.step(at, item)?, rest),
                    }
                }
            };
        }
    }

    fn step(&self, at: usize, item: &[u8]) -> Option<usize> {
        fits(*self.subject.get(at)?, item).then_some(at + 1)
    }

    fn longest(&mut self, at: usize, item: &[u8], rest: &'a [u8], depth: usize) -> Option<usize> {
        let run = self.subject[at..]
            .iter()
            .take_while(|&&byte| fits(byte, item))
            .count();
        for end in (at..at + run + 1).rev() {
            if let Some(end) = self.advance(end, rest, depth + 1) {
                return Some(end);
            }
        }
        None
    }

    fn shortest(
        &mut self,
        mut at: usize,
        item: &[u8],
        rest: &'a [u8],
        depth: usize,
    ) -> Option<usize> {
        loop {
            if let Some(end) = self.advance(at, rest, depth + 1) {
                return Some(end);
            }
            at = self.step(at, item)?;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &'a [u8], depth: usize) -> Option<usize> {
        if self.count == MAX_CAPTURES {
            self.fail("too many captures");
        }
        self.captures[self.count] = capture;
        self.count += 1;
        let end = self.advance(at, rest, depth + 1);
        self.count -= usize::from(end.is_none());
        end
    }

    fn close(&mut self, at: usize, rest: &'a [u8], depth: usize) -> Option<usize> {
        charge(Ticks(self.count));
        for index in (0..self.count).rev() {
            if let Capture::Open(start) = self.captures[index] {
                self.captures[index] = Capture::Closed(start, at as u32);
                let end = self.advance(at, rest, depth + 1);
                if end.is_none() {
                    self.captures[index] = Capture::Open(start);
                }
                return end;
            }
        }
        self.fail("invalid pattern capture")
    }

    fn balanced(&self, at: usize, open: u8, close: u8) -> Option<usize> {
        let mut unclosed = 1;
        let inside = self.subject[at..].strip_prefix(&[open])?;
        let length = inside.iter().position(|&byte| {
            charge(Ticks(4));
            unclosed += if byte == close {
                -1
            } else {
                i32::from(byte == open)
            };
            unclosed == 0
        })?;
        Some(at + length + 2)
    }

    fn frontier(&self, at: usize, pattern: &'a [u8]) -> Option<&'a [u8]> {
        if !pattern.starts_with(b"[") {
            self.fail("missing '[' after '%f' in pattern");
        }
        let (set, rest) = self.split_item(pattern);
        let byte = |at: usize| self.subject.get(at).copied().unwrap_or(0);
        (!fits(byte(at.wrapping_sub(1)), set) && fits(byte(at), set)).then_some(rest)
    }

    fn repeated(&self, at: usize, digit: u8) -> Option<usize> {
        match self.captures[..self.count].get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(&Capture::Closed(start, end)) => {
                let text = &self.subject[start as usize..end as usize];
                charge(Ticks(text.len() / 4));
                self.subject[at..]
                    .starts_with(text)
                    .then_some(at + text.len())
            }
            Some(Capture::Position(_)) => None,
            _ => self.fail("invalid capture index"),
        }
    }

    /// Pushes a capture of the last match, which stands in for the first if there is none.
    pub(super) fn push_capture(&self, index: usize, whole: Range<usize>) {
        match self.captures[..self.count].get(index) {
            Some(&Capture::Closed(start, end)) => self
                .lua
                .push_bytes(&self.subject[start as usize..end as usize]),
            Some(&Capture::Position(at)) => self.lua.push_number(f64::from(at + 1)),
            Some(Capture::Open(_)) => self.fail("unfinished capture"),
            None if index == 0 => self.lua.push_bytes(&self.subject[whole]),
            None => self.fail("invalid capture index"),
        }
    }

    /// Pushes every capture, or `whole` if it is given and there is none. Returns their count.
    pub(super) fn push_captures(&self, whole: Option<Range<usize>>) -> i32 {
        let count = self.count.max(whole.is_some().into());
        self.lua.reserve(count as i32);
        (0..count).for_each(|index| self.push_capture(index, whole.clone().unwrap_or_default()));
        count as i32
    }
}

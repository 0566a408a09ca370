//! The functions of the `string` library whose loops Lua's own versions would not meter.

use std::ops::Range;

use super::pattern::Matcher;
use super::{add_functions, format};
use crate::vm::{Buffer, Kind, Lua, Ticks, charge, function};

pub(super) fn add(lua: Lua<'_>) {
    add_functions(
        lua,
        &[
            ("find", function(find)),
            ("format", function(format::format)),
            ("gfind", function(gmatch)),
            ("gmatch", function(gmatch)),
            ("gsub", function(gsub)),
            ("match", function(first_match)),
            ("rep", function(repeat)),
        ],
    );
    lua.push_nil();
    lua.set_field("dump");
}

fn repeat(lua: Lua<'_>) -> i32 {
    let unit = lua.check_bytes(1);
    let length = unit
        .len()
        .saturating_mul(lua.check_integer(2).max(0) as usize);
    let mut out = Buffer::with_capacity(lua, length);
    // A short unit is first gathered into a block, as each append has a fixed cost.
    let mut block = Buffer::new(lua);
    while block.len() < length.min(256) {
        block.extend(unit);
    }
    while out.len() < length {
        out.extend(&block[..block.len().min(length - out.len())]);
    }
    block.free();
    out.finish();
    1
}

/// Where a search starts, from the third argument.
fn start_of_search(lua: Lua<'_>, subject: &[u8]) -> usize {
    let (position, length) = (lua.integer_or(3, 1), subject.len() as i64);
    (if position < 0 {
        length + position
    } else {
        position - 1
    })
    .clamp(0, length) as usize
}

/// The pattern without its `^`, and whether it had one.
fn split_anchor(pattern: &[u8]) -> (&[u8], bool) {
    pattern
        .strip_prefix(b"^")
        .map_or((pattern, false), |rest| (rest, true))
}

fn search<'a>(
    lua: Lua<'a>,
    subject: &'a [u8],
    pattern: &'a [u8],
) -> Option<(Matcher<'a>, Range<usize>)> {
    let first = start_of_search(lua, subject);
    let (pattern, anchored) = split_anchor(pattern);
    let mut matcher = Matcher::new(lua, subject, pattern);
    let last = if anchored { first } else { subject.len() };
    let found = (first..=last).find_map(|start| Some(start..matcher.match_at(start)?))?;
    Some((matcher, found))
}

fn search_plain(subject: &[u8], needle: &[u8], mut start: usize) -> Option<Range<usize>> {
    let Some(first) = needle.first() else {
        return Some(start..start);
    };
    loop {
        let rest = &subject[start..];
        let skipped = rest.iter().position(|byte| byte == first);
        charge(Ticks(12 + skipped.unwrap_or(rest.len()) + needle.len() / 8));
        start += skipped?;
        if subject[start..].starts_with(needle) {
            return Some(start..start + needle.len());
        }
        start += 1;
    }
}

fn find(lua: Lua<'_>) -> i32 {
    let (subject, pattern) = (lua.check_bytes(1), lua.check_bytes(2));
    let push_ends = |found: Range<usize>| {
        lua.push_number((found.start + 1) as f64);
        lua.push_number(found.end as f64);
        2
    };
    charge(Ticks(4 * pattern.len()));
    let is_special = |byte: &u8| {
        matches!(
            byte,
            b'^' | b'$' | b'*' | b'+' | b'?' | b'.' | b'(' | b'[' | b'%' | b'-'
        )
    };
    let results = if lua.is_true(4)
        || !pattern
            .iter()
            .take_while(|&&byte| byte != 0)
            .any(is_special)
    {
        search_plain(subject, pattern, start_of_search(lua, subject)).map(push_ends)
    } else {
        search(lua, subject, pattern)
            .map(|(matcher, found)| push_ends(found) + matcher.push_captures(None))
    };
    results.unwrap_or_else(|| push_no_match(lua))
}

fn push_no_match(lua: Lua<'_>) -> i32 {
    lua.push_nil();
    1
}

fn first_match(lua: Lua<'_>) -> i32 {
    match search(lua, lua.check_bytes(1), lua.check_bytes(2)) {
        Some((matcher, found)) => matcher.push_captures(Some(found)),
        None => push_no_match(lua),
    }
}

fn gmatch(lua: Lua<'_>) -> i32 {
    lua.check_bytes(1);
    lua.check_bytes(2);
    lua.set_top(2);
    lua.push_number(0.0);
    lua.push_function(function(next_match), 3);
    1
}

/// The iterator of `gmatch`. Its upvalues are the subject, the pattern and the next start.
fn next_match(lua: Lua<'_>) -> i32 {
    let subject = lua.check_bytes(Lua::upvalue(1));
    let mut matcher = Matcher::new(lua, subject, lua.check_bytes(Lua::upvalue(2)));
    for start in lua.number(Lua::upvalue(3)) as usize..=subject.len() {
        if let Some(end) = matcher.match_at(start) {
            lua.push_number(end.max(start + 1) as f64);
            lua.replace(Lua::upvalue(3));
            return matcher.push_captures(Some(start..end));
        }
    }
    0
}

fn gsub(lua: Lua<'_>) -> i32 {
    let subject = lua.check_bytes(1);
    let (pattern, anchored) = split_anchor(lua.check_bytes(2));
    let most = lua.integer_or(4, i64::MAX);
    let replaces = matches!(
        lua.kind(3),
        Kind::String | Kind::Number | Kind::Function | Kind::Table
    );
    lua.require(replaces, 3, c"string/function/table expected");
    let mut matcher = Matcher::new(lua, subject, pattern);
    let mut out = Buffer::new(lua);
    let (mut at, mut copied, mut count) = (0, 0, 0);
    while count < most && at <= subject.len() {
        let end = matcher.match_at(at);
        if let Some(end) = end {
            out.extend(&subject[copied..at]);
            replace(lua, &matcher, subject, at..end, &mut out);
            copied = end;
            count += 1;
        }
        at = end.unwrap_or(0).max(at + 1);
        if anchored {
            break;
        }
    }
    out.extend(&subject[copied..]);
    out.finish();
    lua.push_number(count as f64);
    2
}

/// Appends what the third argument puts in place of a match.
fn replace(
    lua: Lua<'_>,
    matcher: &Matcher<'_>,
    subject: &[u8],
    found: Range<usize>,
    out: &mut Buffer<'_>,
) {
    match lua.kind(3) {
        Kind::Function => {
            lua.push_copy(3);
            lua.call(matcher.push_captures(Some(found.clone())), 1);
        }
        Kind::Table => {
            matcher.push_capture(0, found.clone());
            lua.look_up(3);
        }
        _ => {
            let mut template = lua.check_bytes(3).iter().copied();
            while let Some(byte) = template.next() {
                match (byte == b'%').then(|| template.next().unwrap_or(0)) {
                    Some(b'0') => out.extend(&subject[found.clone()]),
                    Some(digit @ b'1'..=b'9') => {
                        matcher.push_capture(usize::from(digit - b'1'), found.clone());
                        out.extend(lua.check_bytes(-1));
                        lua.pop(1);
                    }
                    escaped => out.push(escaped.unwrap_or(byte)),
                }
            }
            return;
        }
    }
    match lua.bytes(-1) {
        Some(text) => out.extend(text),
        None if !lua.is_true(-1) => out.extend(&subject[found]),
        None => lua.fail(&[b"invalid replacement value (a ", lua.type_name(-1), b")"]),
    }
    lua.pop(1);
}

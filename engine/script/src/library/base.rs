//! The functions of the base library that differ from Lua's own.

use super::add_functions;
use crate::number::{Text, is_space};
use crate::vm::{Buffer, Kind, Lua, Ticks, charge, function};

pub(super) fn add(lua: Lua<'_>) {
    add_functions(
        lua,
        &[
            ("load", function(load)),
            ("pcall", function(pcall)),
            ("setmetatable", function(set_metatable)),
            ("tonumber", function(to_number)),
            ("tostring", function(to_string)),
        ],
    );
}

/// Gathers the whole source first. Lua's own `load` calls the reader from within the parser, where
/// a collection can free the chunk's name while it is in use.
fn load(lua: Lua<'_>) -> i32 {
    lua.check_function(1);
    let name = match lua.kind(2) {
        Kind::Absent | Kind::Nil => c"=(load)",
        _ => lua.check_name(2),
    };
    let mut source = Buffer::new(lua);
    let compiled = loop {
        lua.set_top(2);
        lua.push_copy(1);
        if !lua.try_call(0, 1, None) {
            break false;
        }
        match lua.bytes(-1) {
            Some(piece) if !piece.is_empty() => source.extend(piece),
            None if lua.kind(-1) != Kind::Nil => {
                lua.push_bytes(b"reader function must return a string");
                break false;
            }
            _ => break lua.compile(&source, name),
        }
    };
    source.free();
    if compiled {
        return 1;
    }
    lua.push_nil();
    lua.insert(-2);
    2
}

/// As in Redis, an error table is caught as its message.
fn pcall(lua: Lua<'_>) -> i32 {
    lua.check_present(1);
    let succeeded = lua.try_call(lua.top() - 1, Lua::ALL_RESULTS, None);
    lua.reserve(2);
    if !succeeded && lua.kind(1) == Kind::Table {
        match lua.get_field(1, "err") {
            Kind::String | Kind::Number => lua.replace(1),
            _ => lua.pop(1),
        }
    }
    lua.push_boolean(succeeded);
    lua.insert(1);
    lua.top()
}

fn set_metatable(lua: Lua<'_>) -> i32 {
    lua.check_table(1);
    lua.require(
        matches!(lua.kind(2), Kind::Nil | Kind::Table),
        2,
        c"nil or table expected",
    );
    if lua.get_metafield(1, c"__metatable") {
        lua.fail(&[b"cannot change a protected metatable"]);
    }
    if lua.is_read_only(1) {
        lua.push_bytes(b"Attempt to modify a readonly table");
        lua.raise();
    }
    lua.set_top(2);
    lua.set_metatable(1);
    1
}

fn to_number(lua: Lua<'_>) -> i32 {
    let value = match lua.integer_or(2, 10) {
        10 => {
            lua.check_present(1);
            let value = lua.number(1);
            (value != 0.0 || lua.is_numeric(1)).then_some(value)
        }
        base => {
            let text = lua.check_bytes(1);
            lua.require((2..=36).contains(&base), 2, c"base out of range");
            parse_unsigned(text, base as u32).map(|value| value as f64)
        }
    };
    match value {
        Some(value) => lua.push_number(value),
        None => lua.push_nil(),
    }
    1
}

/// C's `strtoul` over the whole text: too much saturates, and a minus sign wraps.
fn parse_unsigned(text: &[u8], base: u32) -> Option<u64> {
    charge(Ticks(4 * text.len()));
    let start = text.iter().position(|&byte| !is_space(byte))?;
    let end = text.iter().rposition(|&byte| !is_space(byte))?;
    let negative = text[start] == b'-';
    let mut digits = &text[start + usize::from(negative || text[start] == b'+')..=end];
    if let (16, [b'0', b'x' | b'X', rest @ ..]) = (base, digits) {
        digits = rest;
    }
    digits.first()?;
    let mut value = Some(0u64);
    for &byte in digits {
        let digit = char::from(byte).to_digit(base)?;
        value = value.and_then(|value| value.checked_mul(base.into())?.checked_add(digit.into()));
    }
    Some(value.map_or(u64::MAX, |value| {
        if negative {
            value.wrapping_neg()
        } else {
            value
        }
    }))
}

/// Pushes the text of the first argument. An object shows its identity in place of an address.
pub(crate) fn to_string(lua: Lua<'_>) -> i32 {
    lua.check_present(1);
    if lua.get_metafield(1, c"__tostring") {
        lua.push_copy(1);
        lua.call(1, 1);
        return 1;
    }
    match lua.kind(1) {
        Kind::String | Kind::Number => {
            lua.push_copy(1);
            lua.bytes(-1);
        }
        Kind::Boolean => lua.push_bytes(if lua.is_true(1) { b"true" } else { b"false" }),
        Kind::Nil | Kind::Absent => lua.push_bytes(b"nil"),
        Kind::Null => lua.push_bytes(b"userdata: (nil)"),
        Kind::Table | Kind::Function | Kind::Thread => {
            let identity = Text::<16>::of(format_args!(": {}", lua.identity(1) / 8));
            lua.push_joined(&[lua.type_name(1), &identity]);
        }
    }
    1
}

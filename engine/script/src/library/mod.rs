//! The globals of a script.
//!
//! Lua's own functions stay where `c/baton_lua.h` is enough to meter them and make them portable.
//! The others are replaced here.

mod base;
mod bit;
mod format;
mod host_reply;
mod json_decode;
mod json_encode;
mod math;
mod msgpack;
mod packed;
mod pattern;
mod redis;
mod string;

pub(crate) use base::to_string;
pub(crate) use math::FIRST_RANDOM;

use crate::vm::{Function, Kind, Lua, function};

const REMOVED_GLOBALS: [&str; 6] = [
    "dofile", "getfenv", "loadfile", "newproxy", "print", "setfenv",
];

pub(crate) fn open(lua: Lua<'_>) {
    lua.open_standard_libraries();
    lua.push_copy(Lua::GLOBALS);
    for name in REMOVED_GLOBALS {
        lua.push_nil();
        lua.set_field(name);
    }
    base::add(lua);
    lua.get_field(Lua::GLOBALS, "string");
    string::add(lua);
    lua.pop(1);
    let libraries: [(&str, Add); 6] = [
        ("bit", bit::add),
        ("cjson", add_json),
        ("cmsgpack", msgpack::add),
        ("math", math::add),
        ("redis", redis::add),
        ("struct", packed::add),
    ];
    for (name, add) in libraries {
        lua.push_table(0, 0);
        add(lua);
        lua.set_field(name);
    }
    // With these keys in place, a run that sets them does not grow the table.
    for name in ["KEYS", "ARGV"] {
        lua.push_boolean(false);
        lua.set_field(name);
    }
    lua.push_table(0, 1);
    add_functions(lua, &[("__index", function(missing_global))]);
    lua.set_metatable(-2);
    protect_all(lua);
    lua.push_bytes(b"");
    protect_all(lua);
}

/// Fills the table on top of the stack.
type Add = fn(Lua<'_>);

fn add_functions(lua: Lua<'_>, functions: &[(&str, Function)]) {
    for &(name, function) in functions {
        lua.push_function(function, 0);
        lua.set_field(name);
    }
}

fn add_json(lua: Lua<'_>) {
    add_functions(
        lua,
        &[
            ("decode", function(json_decode::decode)),
            ("encode", function(json_encode::encode)),
        ],
    );
    lua.push_null();
    lua.set_field("null");
}

/// Pops a value, and makes every table that it leads to read-only.
fn protect_all(lua: Lua<'_>) {
    let value = lua.top();
    lua.reserve(4);
    if lua.kind(value) == Kind::Table {
        if lua.is_read_only(value) {
            return lua.pop(1);
        }
        lua.protect(value);
        lua.push_nil();
        while lua.next(value) {
            protect_all(lua);
        }
    }
    if lua.get_metatable(value) {
        protect_all(lua);
    }
    lua.pop(1);
}

fn missing_global(lua: Lua<'_>) -> i32 {
    match lua.bytes(2) {
        Some(name) => lua.fail(&[
            b"Script attempted to access nonexistent global variable '",
            name,
            b"'",
        ]),
        None => {
            lua.fail(&[b"Second argument to luaProtectedTableError must be a string or number"])
        }
    }
}

//! The `redis` table.

use super::{add_functions, host_reply};
use crate::reply::{before_nul, trim_line_ends};
use crate::vm::{Kind, Lua, Settings, Ticks, charge, function};
use crate::{Protocol, digest, number};

const CONSTANTS: [(&str, i32); 10] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_REPLICA", 2),
    ("REPL_SLAVE", 2),
    ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", 0x07_00_0F),
];

pub(super) fn add(lua: Lua<'_>) {
    add_functions(
        lua,
        &[
            ("breakpoint", function(|lua| push_boolean(lua, false))),
            ("call", function(call)),
            ("debug", function(|_| 0)),
            ("error_reply", function(error_reply)),
            ("log", function(log)),
            ("pcall", function(pcall)),
            (
                "replicate_commands",
                function(|lua| push_boolean(lua, true)),
            ),
            ("set_repl", function(set_repl)),
            ("setresp", function(set_resp)),
            ("sha1hex", function(sha1_hex)),
            ("status_reply", function(status_reply)),
        ],
    );
    for (name, value) in CONSTANTS {
        lua.push_number(value.into());
        lua.set_field(name);
    }
    lua.push_bytes(b"7.0.15");
    lua.set_field("REDIS_VERSION");
}

fn push_boolean(lua: Lua<'_>, value: bool) -> i32 {
    lua.push_boolean(value);
    1
}

/// Pushes `{err = message}`. The first word is the code, and a lone word gets the code `ERR`.
pub(super) fn push_error(lua: Lua<'_>, message: &[u8]) {
    let message = before_nul(message);
    let (code, text) = match message.iter().position(|&byte| byte == b' ') {
        Some(space) => (&message[..space], &message[space + 1..]),
        None => (&b"ERR"[..], message),
    };
    lua.push_table(0, 1);
    lua.push_joined(&[code, b" ", trim_line_ends(text)]);
    lua.set_field("err");
}

fn raise(lua: Lua<'_>, message: &str) -> ! {
    push_error(lua, message.as_bytes());
    lua.raise()
}

/// Pushes the reply to the command on the stack, and returns whether it is free of error.
fn command(lua: Lua<'_>) -> bool {
    let problem: &[u8] = if lua.top() == 0 {
        b"ERR Please specify at least one argument for this redis lib call"
    } else if (1..=lua.top()).any(|word| !matches!(lua.kind(word), Kind::String | Kind::Number)) {
        charge(Ticks(4 * lua.top() as usize));
        b"ERR Lua redis lib command arguments must be strings or integers"
    } else {
        return lua.call_host(|reply| {
            lua.set_top(0);
            host_reply::push(lua, reply);
            !reply.starts_with(b"-")
        });
    };
    push_error(lua, problem);
    false
}

fn call(lua: Lua<'_>) -> i32 {
    if !command(lua) {
        lua.raise();
    }
    1
}

fn pcall(lua: Lua<'_>) -> i32 {
    command(lua);
    1
}

/// The one string that a reply helper takes. Without it, this pushes an error.
fn only_string(lua: Lua<'_>) -> Option<&[u8]> {
    if lua.top() == 1 && lua.kind(1) == Kind::String {
        return lua.bytes(1);
    }
    push_error(lua, b"ERR wrong number or type of arguments");
    None
}

fn error_reply(lua: Lua<'_>) -> i32 {
    if let Some(message) = only_string(lua) {
        push_error(lua, message.strip_prefix(b"-").unwrap_or(message));
    }
    1
}

fn status_reply(lua: Lua<'_>) -> i32 {
    if only_string(lua).is_some() {
        lua.push_table(0, 1);
        lua.push_copy(1);
        lua.set_field("ok");
    }
    1
}

fn sha1_hex(lua: Lua<'_>) -> i32 {
    if lua.top() != 1 {
        raise(lua, "ERR wrong number of arguments");
    }
    let bytes = lua.bytes(1).unwrap_or_default();
    charge(Ticks(400 + 3 * bytes.len()));
    lua.push_bytes(&number::hex(&digest(bytes)));
    1
}

fn set_resp(lua: Lua<'_>) -> i32 {
    if lua.top() != 1 {
        raise(lua, "ERR redis.setresp() requires one argument.");
    }
    let protocol = match number::truncate(lua.number(1)) {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => raise(lua, "ERR RESP version must be 2 or 3."),
    };
    lua.set_settings(Settings {
        protocol,
        ..lua.settings()
    });
    0
}

/// Checks its arguments and writes nothing, as each replica and each replay would repeat the line.
fn log(lua: Lua<'_>) -> i32 {
    if lua.top() < 2 {
        raise(lua, "ERR redis.log() requires two arguments or more.");
    }
    if !lua.is_numeric(1) {
        raise(lua, "ERR First argument must be a number (log level).");
    }
    if !(0..=3).contains(&number::truncate(lua.number(1))) {
        raise(lua, "ERR Invalid debug level.");
    }
    0
}

/// Checks its argument and changes nothing, as every replica makes every write.
fn set_repl(lua: Lua<'_>) -> i32 {
    if lua.top() != 1 {
        raise(lua, "ERR redis.set_repl() requires two arguments.");
    }
    if !(0..=3).contains(&number::truncate(lua.number(1))) {
        raise(
            lua,
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        );
    }
    0
}

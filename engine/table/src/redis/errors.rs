//! The error replies that several commands share.

use std::borrow::Cow;

use super::catalog::Command;
use super::output::ErrorReply;
use crate::codec::parse_integer;
use crate::error::TableError;

pub const SYNTAX: ErrorReply = Cow::Borrowed("ERR syntax error");

pub const NO_SCRIPT: &str = "NOSCRIPT No matching script. Please use EVAL.";

pub const UNEXPECTED: &str = "ERR outcome unknown: the table's answer does not fit the command; \
    check that all nodes run the same version";

/// The front end encodes well, so a malformed operation is one that the shard does not have yet.
const NOT_YET: &str = "ERR not applied: this command needs feature level 2, and a script also \
    version 2 of the table. They come once every member runs a build that has them, and has been \
    up: see `baton status`";

/// How much of a client's text an error repeats.
pub const QUOTED_BYTES: usize = 128;

#[inline]
pub fn integer(text: &[u8]) -> Result<i64, ErrorReply> {
    parse_integer(text).ok_or("ERR value is not an integer or out of range".into())
}

pub fn wrong_arity(name: &str) -> ErrorReply {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

pub fn invalid_expiry(command: Command) -> ErrorReply {
    format!("ERR invalid expire time in '{}' command", command.name()).into()
}

pub fn quote(text: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&text[..text.len().min(QUOTED_BYTES)])
}

pub fn table_error(error: TableError, command: Command) -> ErrorReply {
    match error {
        TableError::InvalidExpiry => invalid_expiry(command),
        TableError::OverQuota => error.to_string().into(),
        TableError::Malformed => NOT_YET.into(),
        _ => format!("ERR {error}").into(),
    }
}

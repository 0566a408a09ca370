//! The error replies that several commands share.

use std::borrow::Cow;

use baton_core::protocol::MAX_COMMAND_BYTES;
use baton_table::TableError;
use baton_table::redis::{Series, parse_integer};

use super::catalog::Command;
use super::output::{ErrorReply, Handled};
use super::request::Args;

pub(super) const SYNTAX: ErrorReply = Cow::Borrowed("ERR syntax error");

/// The most bytes of operations in one series.
pub(super) const MAX_OPS_BYTES: usize = MAX_COMMAND_BYTES - Series::SMALL_BYTES;

/// How much of a client's text an error repeats.
const QUOTED_BYTES: usize = 128;

pub(super) fn integer(text: &[u8]) -> Result<i64, ErrorReply> {
    parse_integer(text).ok_or("ERR value is not an integer or out of range".into())
}

pub(super) fn wrong_arity(name: &str) -> ErrorReply {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

pub(super) fn invalid_expiry(command: Command) -> ErrorReply {
    format!("ERR invalid expire time in '{}' command", command.name()).into()
}

pub(super) fn cross_slot() -> ErrorReply {
    "CROSSSLOT Keys in request don't hash to the same slot. MSET and transactions need their \
     keys on one shard: give them the same {tag}, as in {user1}:name and {user1}:mail"
        .into()
}

pub(super) fn quote(text: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&text[..text.len().min(QUOTED_BYTES)])
}

pub(super) fn unknown_command(args: Args<'_>) -> ErrorReply {
    let mut rest = String::new();
    for arg in args.from(1) {
        if rest.len() >= QUOTED_BYTES {
            break;
        }
        let room = QUOTED_BYTES - rest.len();
        rest += &format!("'{}' ", quote(&arg[..arg.len().min(room)]));
    }
    let name = quote(args.at(0));
    format!("ERR unknown command '{name}', with args beginning with: {rest}").into()
}

pub(super) fn unknown_subcommand(name: &[u8], command: &str) -> ErrorReply {
    let name = quote(name);
    format!("ERR unknown subcommand '{name}'. Try {command} HELP.").into()
}

/// Refuses operations of more `bytes` than one series holds.
#[inline]
pub(super) fn check_size(bytes: usize) -> Handled {
    if bytes <= MAX_OPS_BYTES {
        return Ok(());
    }
    let limit = MAX_COMMAND_BYTES;
    Err(format!("ERR command or transaction is longer than the limit of {limit} bytes").into())
}

pub(super) fn table_error(error: TableError, command: Command) -> ErrorReply {
    match error {
        TableError::InvalidExpiry => invalid_expiry(command),
        TableError::OverQuota => error.to_string().into(),
        _ => format!("ERR {error}").into(),
    }
}

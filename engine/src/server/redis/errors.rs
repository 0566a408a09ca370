//! The error replies that only the front end gives.

use baton_core::protocol::MAX_COMMAND_BYTES;
use baton_table::redis::Series;
use baton_table::redis::args::Args;
use baton_table::redis::errors::{QUOTED_BYTES, quote};
use baton_table::redis::output::{ErrorReply, Handled};

/// The most bytes of operations in one series.
pub(super) const MAX_OPS_BYTES: usize = MAX_COMMAND_BYTES - Series::SMALL_BYTES;

pub(super) fn cross_slot() -> ErrorReply {
    "CROSSSLOT Keys in request don't hash to the same slot. An atomic command, a transaction or \
     a script needs its keys on one shard: give them the same {tag}, as in {user1}:name and \
     {user1}:mail, or send them one by one outside MULTI, or run with shards = 1"
        .into()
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

/// Refuses operations of more `bytes` than one series holds.
#[inline]
pub(super) fn check_size(bytes: usize) -> Handled {
    if bytes <= MAX_OPS_BYTES {
        return Ok(());
    }
    let limit = MAX_COMMAND_BYTES;
    Err(format!("ERR command or transaction is longer than the limit of {limit} bytes").into())
}

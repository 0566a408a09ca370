//! The subcommands that there are. As in Redis, a wrong one is refused before it can be queued.

use baton_table::redis::args::Args;
use baton_table::redis::catalog::{Command, fits_arity};
use baton_table::redis::errors::{quote, wrong_arity};
use baton_table::redis::output::{Handled, Output};

/// Each name, and how many words it has with its command's. If negative, at least that many.
#[rustfmt::skip]
fn of(command: Command) -> &'static [(&'static str, i64)] {
    match command {
        // `DOCS` is left unknown: redis-cli then falls back on its own, which are better than none.
        Command::Catalog => &[("count", 2), ("getkeys", -4), ("info", -2), ("list", 2)],
        Command::Client => &[("getname", 2), ("id", 2), ("info", 2), ("setinfo", 4), ("setname", 3)],
        Command::Config => &[("get", -3), ("set", -4)],
        Command::Pubsub => &[("channels", -2), ("numpat", 2), ("numsub", -2), ("shardchannels", -2), ("shardnumsub", -2)],
        Command::Script => &[("exists", -3), ("flush", -2), ("kill", 2), ("load", 3)],
        Command::Sentinel => &[
            ("get-master-addr-by-name", 3), ("master", 3), ("masters", 2), ("myid", 2), ("replicas", 3),
            ("sentinels", 3), ("slaves", 3),
        ],
        _ => &[],
    }
}

/// `args` are all the words of `command`.
#[inline]
pub(super) fn check(command: Command, args: Args<'_>) -> Handled {
    let known = of(command);
    if known.is_empty() || args.len() < 2 {
        return Ok(());
    }
    let mut all = known.iter().chain(&[("help", 2)]);
    let Some(&(name, arity)) = all.find(|it| args.at(1).eq_ignore_ascii_case(it.0.as_bytes()))
    else {
        let (name, command) = (quote(args.at(1)), command.name().to_uppercase());
        return Err(format!("ERR unknown subcommand '{name}'. Try {command} HELP.").into());
    };
    fits_arity(arity, args.len())
        .then_some(())
        .ok_or_else(|| wrong_arity(&format!("{}|{name}", command.name())))
}

/// The reply to the one subcommand that is left once a command has matched its own.
pub(super) fn help(command: Command, out: &mut Output) {
    out.array(1 + of(command).len());
    out.status("Subcommands are:");
    of(command)
        .iter()
        .for_each(|it| out.status(&it.0.to_uppercase()));
}

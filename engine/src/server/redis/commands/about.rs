//! `COMMAND`.

use baton_table::redis::args::Args;
use baton_table::redis::catalog::{Access, Command, Word};
use baton_table::redis::errors::wrong_arity;
use baton_table::redis::output::{Handled, Output};

use super::subcommands::help;

/// The most names or patterns in one question, and the longest pattern.
pub(super) const MOST_NAMES: usize = 128;

pub(super) fn command(mut args: Args<'_>, out: &mut Output) -> Handled {
    let subcommand = args.next().unwrap_or(b"info");
    match (Word::of(subcommand).as_bytes(), args.len()) {
        (b"info", 0) => {
            out.array(Command::ALL.len());
            Command::ALL.iter().for_each(|&it| describe(it, out));
        }
        (b"info", 1..=MOST_NAMES) => {
            out.array(args.len());
            for command in args.map(Command::find) {
                match command {
                    Some(command) => describe(command, out),
                    None => out.value(None),
                }
            }
        }
        (b"count", 0) => out.integer(Command::ALL.len() as i64),
        (b"list", 0) => {
            out.array(Command::ALL.len());
            Command::ALL.iter().for_each(|it| out.bulk(it.name()));
        }
        (b"getkeys", _) => get_keys(args, out)?,
        (b"info", _) => return Err(wrong_arity("command|info")),
        _ => help(Command::Catalog, out),
    }
    Ok(())
}

fn get_keys(args: Args<'_>, out: &mut Output) -> Handled {
    let command = Command::find(args.at(0)).ok_or("ERR Invalid command specified")?;
    if command.spec().keys[0] == 0 && !command.is_eval() {
        return Err("ERR The command has no key arguments".into());
    }
    if !command.takes(args.len()) {
        return Err("ERR Invalid number of arguments specified for command".into());
    }
    // As in Redis, a script whose count of keys is wrong has none.
    let keys = Vec::from_iter(command.keys(args).into_iter().flatten());
    out.array(keys.len());
    keys.into_iter().for_each(|key| out.bulk(key));
    Ok(())
}

fn describe(command: Command, out: &mut Output) {
    let spec = command.spec();
    out.array(10);
    out.bulk(spec.name);
    out.integer(spec.arity);
    out.set(1);
    out.status(match spec.access {
        Access::Read => "readonly",
        Access::Write => "write",
        Access::Script if command.is_eval() => "movablekeys",
        Access::Script => "noscript",
        Access::Local => "fast",
    });
    spec.keys.iter().for_each(|&number| out.integer(number));
    // Its categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| out.set(0));
}

//! What the server says about itself: `CONFIG GET` and `COMMAND`.

use baton_table::redis::glob_matches;

use crate::server::redis::catalog::{Access, Command, Word};
use crate::server::redis::errors::{unknown_subcommand, wrong_arity};
use crate::server::redis::output::{Handled, Output};
use crate::server::redis::request::Args;
use crate::server::redis::shared::Shared;

/// The most names or patterns in one question, and the longest pattern.
const MOST_NAMES: usize = 128;

pub(super) fn config(args: Args<'_>, out: &mut Output, shared: &Shared) -> Handled {
    match (Word::of(args.at(0)).as_bytes(), args.len() - 1) {
        (b"get", 1..=MOST_NAMES) => config_get(args.from(1), out, shared),
        (b"get", _) => return Err(wrong_arity("config|get")),
        (b"help", 0) => help(&["GET"], out),
        _ => return Err(unknown_subcommand(args.at(0), "CONFIG")),
    }
    Ok(())
}

fn config_get(patterns: Args<'_>, out: &mut Output, shared: &Shared) {
    let connections = shared.cluster.settings.limits.connections.to_string();
    let max_memory = shared.max_memory().to_string();
    let mut settings = vec![
        ("appendfsync", "always"),
        ("appendonly", "yes"),
        ("databases", "1"),
        ("maxclients", &connections),
        ("maxmemory", &max_memory),
        ("maxmemory-policy", "noeviction"),
        ("save", ""),
        ("timeout", "0"),
    ];
    let patterns = patterns.filter(|pattern| pattern.len() <= MOST_NAMES);
    let patterns: Vec<_> = patterns.map(<[u8]>::to_ascii_lowercase).collect();
    settings.retain(|(name, _)| patterns.iter().any(|it| glob_matches(it, name.as_bytes())));
    out.map(settings.len());
    for (name, value) in settings {
        out.bulk(name);
        out.bulk(value);
    }
}

/// `DOCS` is left unknown: redis-cli then falls back on its own, which are better than none.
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
        (b"help", 0) => help(&["COUNT", "INFO", "LIST"], out),
        (b"info", _) => return Err(wrong_arity("command|info")),
        (b"count", _) => return Err(wrong_arity("command|count")),
        _ => return Err(unknown_subcommand(subcommand, "COMMAND")),
    }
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
        Access::Local => "fast",
    });
    spec.keys.iter().for_each(|&number| out.integer(number));
    // Its categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| out.set(0));
}

pub(super) fn help(subcommands: &[&str], out: &mut Output) {
    out.array(1 + subcommands.len());
    out.status("Subcommands are:");
    subcommands.iter().for_each(|name| out.status(name));
}

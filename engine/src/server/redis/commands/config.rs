//! `CONFIG`. The one setting that a client may change is part of the replicated state.

use baton_table::redis::args::Args;
use baton_table::redis::catalog::{Command, Word};
use baton_table::redis::errors::{SYNTAX, quote, wrong_arity};
use baton_table::redis::output::Handled;
use baton_table::redis::{Classes, Op, glob_matches};
use baton_tuning::ShardId;

use super::about::MOST_NAMES;
use super::subcommands::help;
use crate::server::redis::batch::CommandBatch;
use crate::server::redis::render::Merge;
use crate::server::redis::shared::Shared;

const NOTIFICATIONS: &str = "notify-keyspace-events";

/// `args` are those after its name.
pub(super) fn config(args: Args<'_>, batch: &mut CommandBatch, shared: &Shared) -> Handled {
    match (Word::of(args.at(0)).as_bytes(), args.len() - 1) {
        (b"get", 1..=MOST_NAMES) => get(args.from(1), batch, shared),
        (b"get", _) => return Err(wrong_arity("config|get")),
        (b"set", _) => set(args.from(1), batch, shared.cluster.shards)?,
        _ => help(Command::Config, &mut batch.literals),
    }
    Ok(())
}

fn get(patterns: Args<'_>, batch: &mut CommandBatch, shared: &Shared) {
    let mut settings = vec![
        ("appendfsync", "always".to_owned()),
        ("appendonly", "yes".to_owned()),
        ("databases", "1".to_owned()),
        (
            "maxclients",
            shared.cluster.settings.limits.connections.to_string(),
        ),
        ("maxmemory", shared.max_memory().to_string()),
        ("maxmemory-policy", "noeviction".to_owned()),
        ("save", String::new()),
        ("timeout", "0".to_owned()),
        (NOTIFICATIONS, String::new()),
    ];
    let patterns = patterns.filter(|pattern| pattern.len() <= MOST_NAMES);
    let patterns: Vec<_> = patterns.map(<[u8]>::to_ascii_lowercase).collect();
    settings.retain(|(name, _)| patterns.iter().any(|it| glob_matches(it, name.as_bytes())));
    if settings.last().is_some_and(|it| it.0 == NOTIFICATIONS) {
        batch.ask_part(batch.home.unwrap_or(ShardId::new(0)), &Op::GetNotifications);
        return batch.merge(Merge::Settings(settings));
    }
    batch.literals.map(settings.len());
    for (name, value) in settings {
        batch.literals.bulk(name);
        batch.literals.bulk(value);
    }
}

fn set(pairs: Args<'_>, batch: &mut CommandBatch, shards: u16) -> Handled {
    if pairs.len() % 2 == 1 {
        return Err(SYNTAX);
    }
    if let Some(name) = pairs
        .step_by(2)
        .find(|it| !it.eq_ignore_ascii_case(NOTIFICATIONS.as_bytes()))
    {
        return Err(format!(
            "ERR Unknown option or number of arguments for CONFIG SET - '{}'",
            quote(name)
        )
        .into());
    }
    let letters = pairs.at(1);
    let reason = match Classes::parse(letters) {
        _ if pairs.len() > 2 => "duplicate parameter",
        Some(classes) => {
            batch.ask_all(&Op::SetNotifications(classes), Merge::Done, 0, shards);
            return Ok(());
        }
        None if letters.contains(&b'm') => {
            "Baton has no class 'm', since reads are not in its log."
        }
        None => "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.",
    };
    Err(format!(
        "ERR CONFIG SET failed (possibly related to argument '{NOTIFICATIONS}') - {reason}"
    )
    .into())
}

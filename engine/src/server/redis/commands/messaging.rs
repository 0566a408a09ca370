//! `PUBLISH`, `SUBSCRIBE`, their kin, and `PUBSUB`.

use baton_core::shard_of;
use baton_table::redis::args::Args;
use baton_table::redis::catalog::{Command, Word};
use baton_table::redis::errors::quote;
use baton_table::redis::output::{Handled, Output};
use baton_table::redis::{Channels, Message, Op, glob_matches_within};

use super::subcommands::help;
use crate::server::redis::batch::{CommandBatch, Step};
use crate::server::redis::pubsub::{Kind, Subscriptions, check_name};
use crate::server::redis::render::Merge;
use crate::server::redis::shared::Shared;

/// The most steps for matching a pattern with all channels.
const LISTING_STEPS: usize = 1 << 24;

/// A channel's messages go through one shard's log, which is what orders them.
pub(super) fn publish(
    channels: Channels,
    args: Args<'_>,
    batch: &mut CommandBatch,
    shared: &Shared,
) -> Handled {
    let (channel, payload) = (args.at(0), args.at(1));
    let message = Message {
        channels,
        channel,
        payload,
    };
    check_name(Kind::Channel, channel)?;
    let shard = batch
        .home
        .unwrap_or(shard_of(channel, shared.cluster.shards));
    let place = batch.send(shard, &Op::Publish(message))?;
    let receivers = shared.directories().map(|it| it.receivers(message));
    batch
        .steps
        .push_back(Step::Published(place, receivers.sum()));
    Ok(())
}

/// Each shard says where its stream stands, in a linearizable read. So the subscriber gets what is
/// published after its reply, and nothing that was acknowledged before its request.
pub(super) fn subscribe(
    kind: Kind,
    names: Args<'_>,
    subscriptions: &Subscriptions,
    batch: &mut CommandBatch,
    shards: u16,
) -> Handled {
    subscriptions.check_room(kind, names)?;
    batch.ask_all(
        &Op::NextEvent,
        Merge::Subscribed(kind, names.collect()),
        0,
        shards,
    );
    Ok(())
}

/// The kind of subscription that a command begins or ends.
pub(super) fn kind_of(command: Command) -> Kind {
    match command {
        Command::Psubscribe | Command::Punsubscribe => Kind::Pattern,
        Command::Ssubscribe | Command::Sunsubscribe => Kind::ShardChannel,
        _ => Kind::Channel,
    }
}

/// `PUBSUB`, which tells of this node's subscribers. `args` are those after its name.
pub(super) fn inspect(args: Args<'_>, out: &mut Output, shared: &Shared) -> Handled {
    let (subcommand, mut rest) = (Word::of(args.at(0)), args.from(1));
    let kind = match subcommand.as_bytes().starts_with(b"shard") {
        true => Kind::ShardChannel,
        false => Kind::Channel,
    };
    match (subcommand.as_bytes(), rest.len()) {
        (b"channels" | b"shardchannels", 0 | 1) => {
            let (pattern, mut steps) = (rest.next(), LISTING_STEPS);
            let mut matches = |pattern, name: &[u8]| glob_matches_within(pattern, name, &mut steps);
            let mut names = Vec::new();
            for name in shared.subscribed(kind) {
                let verdict = pattern.map_or(Some(true), |it| matches(it, &name));
                if verdict.ok_or("ERR the pattern takes too long to match")? {
                    names.push(name);
                }
            }
            out.array(names.len());
            names.iter().for_each(|name| out.bulk(name));
        }
        (b"numsub" | b"shardnumsub", count) => {
            out.array(2 * count);
            for name in rest {
                out.bulk(name);
                out.integer(
                    shared
                        .directories()
                        .map(|it| it.count(kind, name) as i64)
                        .sum(),
                );
            }
        }
        (b"numpat", 0) => out.integer(shared.subscribed(Kind::Pattern).len() as i64),
        (b"channels" | b"shardchannels", _) => {
            let name = quote(args.at(0));
            return Err(format!(
                "ERR unknown subcommand or wrong number of arguments for '{name}'. Try PUBSUB HELP."
            )
            .into());
        }
        _ => help(Command::Pubsub, out),
    }
    Ok(())
}

//! The commands about the connection, which clients send when they connect.

use baton_table::redis::args::Args;
use baton_table::redis::catalog::{Command, Word};
use baton_table::redis::errors::{SYNTAX, quote, wrong_arity};
use baton_table::redis::output::{ErrorReply, Handled, Output, Protocol};
use baton_table::redis::parse::database;
use baton_table::redis::parse_integer;

use super::about;
use super::client::Client;
use super::subcommands::help;
use crate::server::redis::batch::{CommandBatch, Step};
use crate::server::redis::info::REDIS_VERSION;
use crate::server::redis::render::Watches;
use crate::server::redis::shared::Shared;

const MAX_NAME_BYTES: usize = 1 << 10;

const NO_PASSWORD: &str = "ERR AUTH <password> called without any password configured for the \
                           default user. Are you sure your configuration is correct?";

const HELLO_NEEDS_AUTH: &str = "NOAUTH HELLO must be called with the client already \
    authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the \
    client and select the RESP protocol version at the same time";

/// Answers a command that needs no shard. `args` are those after its name.
pub(super) fn answer(
    client: &mut Client,
    command: Command,
    args: Args<'_>,
    out: &mut Output,
    shared: &Shared,
) -> Handled {
    match (command, args.len()) {
        (Command::Ping, 0 | 1) if client.is_only_subscriber(out.protocol) => {
            out.array(2);
            out.bulk("pong");
            out.bulk({ args }.next().unwrap_or_default());
        }
        (Command::Ping, 0) => out.status("PONG"),
        (Command::Ping | Command::Echo, 1) => out.bulk(args.at(0)),
        (Command::Quit, _) => out.ok(),
        (Command::Select, _) => database(args.at(0)).map(|()| out.ok())?,
        (Command::Role, _) => {
            out.array(3);
            out.bulk("master");
            out.integer(0);
            out.array(0);
        }
        (Command::Unwatch, _) => {
            client.watches = Watches::default();
            out.ok();
        }
        (Command::Auth, 1) if shared.password.is_none() => return Err(NO_PASSWORD.into()),
        (Command::Auth, 1) => log_in(client, b"default", args.at(0), shared).map(|()| out.ok())?,
        (Command::Auth, 2) => log_in(client, args.at(0), args.at(1), shared).map(|()| out.ok())?,
        (Command::Auth, _) => return Err(SYNTAX),
        (Command::Client, _) => client_command(client, args, out)?,
        (Command::Catalog, _) => about::command(args, out)?,
        _ => return Err(wrong_arity(command.name())),
    }
    Ok(())
}

pub(super) fn hello(
    client: &mut Client,
    mut args: Args<'_>,
    batch: &mut CommandBatch,
    shared: &Shared,
) -> Handled {
    let protocol = match args.next().map(parse_integer) {
        None => batch.literals.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
        Some(None) => return Err("ERR Protocol version is not an integer or out of range".into()),
    };
    let (mut login, mut name) = (None, None);
    while let Some(option) = args.next() {
        match (Word::of(option).as_bytes(), args.len()) {
            (b"auth", 2..) => login = args.next().zip(args.next()),
            (b"setname", 1..) => name = args.next().map(check_name).transpose()?,
            _ => {
                return Err(format!("ERR Syntax error in HELLO option '{}'", quote(option)).into());
            }
        }
    }
    if let Some((user, password)) = login {
        log_in(client, user, password, shared)?;
    }
    if !client.is_authenticated {
        return Err(HELLO_NEEDS_AUTH.into());
    }
    if let Some(name) = name {
        client.name = name.to_vec();
    }
    batch.steps.push_back(Step::Protocol(protocol));
    batch.literals.protocol = protocol;
    introduce(client, &mut batch.literals);
    Ok(())
}

pub(super) fn reset(client: &mut Client, batch: &mut CommandBatch, shared: &Shared) -> Handled {
    client.reset(shared);
    batch.steps.push_back(Step::Protocol(Protocol::Resp2));
    batch.literals.protocol = Protocol::Resp2;
    batch.literals.status("RESET");
    Ok(())
}

fn introduce(client: &Client, out: &mut Output) {
    out.map(7);
    for text in ["server", "redis", "version", REDIS_VERSION, "proto"] {
        out.bulk(text);
    }
    out.integer(out.protocol as i64);
    out.bulk("id");
    out.integer(client.id as i64);
    for text in ["mode", "standalone", "role", "master", "modules"] {
        out.bulk(text);
    }
    out.array(0);
}

fn log_in(client: &mut Client, user: &[u8], given: &[u8], shared: &Shared) -> Handled {
    let is_right = (shared.password.as_ref()).is_none_or(|password| password.matches(given));
    if !is_right || user != b"default" {
        return Err("WRONGPASS invalid username-password pair or user is disabled.".into());
    }
    client.is_authenticated = true;
    Ok(())
}

fn client_command(client: &mut Client, args: Args<'_>, out: &mut Output) -> Handled {
    let subcommand = Word::of(args.at(0));
    match (subcommand.as_bytes(), args.len()) {
        (b"id", 1) => out.integer(client.id as i64),
        (b"getname", 1) => out.value(Some(&client.name[..]).filter(|name| !name.is_empty())),
        (b"setname", 2) => {
            client.name = check_name(args.at(1))?.to_vec();
            out.ok();
        }
        (b"setinfo", 3) => match Word::of(args.at(1)).as_bytes() {
            b"lib-name" | b"lib-ver" => out.ok(),
            _ => return Err(format!("ERR Unrecognized option '{}'", quote(args.at(1))).into()),
        },
        (b"info", 1) => {
            let (id, name) = (client.id, String::from_utf8_lossy(&client.name));
            let protocol = out.protocol as u8;
            out.verbatim(&format!("id={id} name={name} db=0 resp={protocol}\n"));
        }
        _ => help(Command::Client, out),
    }
    Ok(())
}

fn check_name(name: &[u8]) -> Result<&[u8], ErrorReply> {
    if !name.iter().all(u8::is_ascii_graphic) {
        let text = "ERR Client names cannot contain spaces, newlines or special characters.";
        return Err(text.into());
    }
    if name.len() > MAX_NAME_BYTES {
        return Err(format!("ERR name is longer than the limit of {MAX_NAME_BYTES} bytes").into());
    }
    Ok(name)
}

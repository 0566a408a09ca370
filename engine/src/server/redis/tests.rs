//! The parser and the password, with no socket and no shard.

use std::path::Path;

use baton_table::redis::output::Output;
use baton_tuning::{Cluster, NodeId};

use super::batch::CommandBatch;
use super::commands::{Client, Flow, execute};
use super::request::{Parsed, Parser};
use super::*;

type Requests = Vec<Vec<Vec<u8>>>;

/// Parses `input` as it arrives, `step` bytes at a time.
fn parse(input: &[u8], step: usize) -> (Requests, Option<String>) {
    let (mut parser, mut requests, mut start, mut end) = (Parser::default(), Vec::new(), 0, 0);
    loop {
        match parser.parse(&input[start..end], true) {
            Ok(Parsed::Whole(args, len)) => {
                requests.push(args.map(<[u8]>::to_vec).collect());
                start += len;
            }
            Ok(Parsed::Partial(_)) if end == input.len() => return (requests, None),
            Ok(Parsed::Partial(_)) => end = input.len().min(end + step),
            Err(refusal) => return (requests, Some(refusal.into())),
        }
    }
}

#[test]
fn requests_are_the_same_however_they_are_cut() {
    let input = b"*2\r\n$3\r\nGET\r\n$0\r\n\r\n*0\r\nset \"a\\x41\\n\" 'b\\' c'\r\n\n*1\r\n$10\r\n01234\r\n789\r\n";
    let expected: [&[&[u8]]; 5] = [
        &[b"GET", b""],
        &[],
        &[b"set", b"aA\n", b"b' c"],
        &[],
        &[b"01234\r\n789"],
    ];
    for step in 1..=input.len() {
        let (requests, fault) = parse(input, step);
        assert_eq!(requests, expected);
        assert_eq!(fault, None);
    }
}

#[test]
fn garbage_parses_the_same_in_pieces_and_whole() {
    let pieces = [
        "*", "$", "\r\n", "\r", "\n", "1", "2", "-", "0", "a", " ", "\"", "'", "\\",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let input: String = (0..12).map(|_| random.choice(pieces).unwrap()).collect();
        assert_eq!(
            parse(input.as_bytes(), 1),
            parse(input.as_bytes(), 99),
            "{input:?}"
        );
    }
}

/// The replies of a node whose password is `secret`.
fn converse(input: &str) -> String {
    let file =
        "name = 'test'\nshards = 1\n[[node]]\nid = 1\naddress = '127.0.0.1:1'\ndata = 'data'";
    let cluster = Cluster::parse(file, Path::new("/")).unwrap();
    let keyring = crate::security::Keyring {
        password: Some(baton_netio::Key::new(b"secret")),
        ..Default::default()
    };
    let shared = Shared::new(&cluster, NodeId::new(1), &keyring, Vec::new(), 1);
    let (mut client, mut batch) = (
        Client::new(1, Default::default(), &shared),
        CommandBatch::default(),
    );
    let (mut parser, mut input) = (Parser::default(), input.as_bytes());
    loop {
        match parser.parse(input, client.is_authenticated) {
            Ok(Parsed::Whole(args, len)) => {
                assert_eq!(
                    execute(&mut client, args, &mut batch, &shared),
                    Flow::Continue
                );
                input = &input[len..];
            }
            Ok(Parsed::Partial(_)) => break,
            Err(refusal) => break batch.close_reply(Err(refusal)),
        }
    }
    assert!(batch.by_shard.is_empty(), "a command has reached a shard");
    let mut out = Output::default();
    let mut target = client.reply_target(&mut out, &shared);
    batch.render(&mut target, usize::MAX);
    String::from_utf8(out.bytes().to_vec()).unwrap()
}

const NOAUTH: &str = "-NOAUTH Authentication required.\r\n";
const WRONGPASS: &str = "-WRONGPASS invalid username-password pair or user is disabled.\r\n";

#[test]
fn a_script_that_is_put_off_again_and_again_fails_as_not_applied() {
    use baton_table::redis::Op;
    let (mut ops, began) = (
        shard_ops::ShardOps::new(baton_tuning::ShardId::new(0)),
        std::time::Instant::now(),
    );
    ops.push(&Op::FlushScripts).unwrap();
    let no_progress = [12, 16, 0, 0, 0];
    for second in 0..=3 {
        assert!(ops.take_answer().is_none() && ops.send_series(|_| true).is_some());
        ops.complete(Ok(&no_progress));
        ops.review_deferral(began + std::time::Duration::from_secs(second));
    }
    let outcome = ops.take_answer().unwrap().unwrap_err().outcome();
    assert_eq!(outcome, baton_client::Outcome::NotApplied);
}

#[test]
fn nothing_works_before_the_password() {
    for command in [
        "GET a", "SET a b", "PING", "MULTI", "INFO", "KEYS *", "WATCH a", "FLUSHALL",
    ] {
        assert_eq!(converse(&format!("{command}\n")), NOAUTH);
    }
    assert!(converse("HELLO 3\n").starts_with("-NOAUTH HELLO must"));
}

#[test]
fn only_the_whole_password_of_the_default_user_will_do() {
    for wrong in [
        "''",
        "secre",
        "secrets",
        "secretsecret",
        "Secret",
        "other secret",
    ] {
        assert_eq!(
            converse(&format!("AUTH {wrong}\nGET a\n")),
            [WRONGPASS, NOAUTH].concat()
        );
    }
    assert_eq!(
        converse("HELLO 3 AUTH default no\nGET a\n"),
        [WRONGPASS, NOAUTH].concat()
    );
    assert_eq!(converse("AUTH secret\nPING\n"), "+OK\r\n+PONG\r\n");
    assert_eq!(converse("AUTH default secret\nPING\n"), "+OK\r\n+PONG\r\n");
    let replies = converse("HELLO 3 AUTH default secret SETNAME me\nCLIENT GETNAME\n");
    assert!(
        replies.starts_with("%7\r\n") && replies.ends_with("$2\r\nme\r\n"),
        "{replies}"
    );
}

#[test]
fn strangers_may_send_only_small_requests() {
    for (request, kind) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
        let refusal = format!("-ERR Protocol error: unauthenticated {kind} length\r\n");
        assert_eq!(converse(request), refusal);
        assert_eq!(converse(&format!("AUTH secret\n{request}")), "+OK\r\n");
    }
}

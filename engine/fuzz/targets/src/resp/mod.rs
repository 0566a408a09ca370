//! A Redis connection gives one well-formed reply for each request, and the same replies however
//! the requests are cut or spelt. Behind it are two tables.

mod replies;
mod seeds;

use baton_core::{Context, Level, Slot, StateMachine};
use baton_engine::fuzz::{RedisConnection, RedisEnd};
use baton_table::Table;
use baton_table::redis::MAX_ANSWER_BYTES;
use baton_tuning::ShardId;

pub use self::seeds::seeds;
use crate::bounds::in_memory;
use crate::input::{Pieces, choices, parts};
use crate::samples::CLUSTER;
use crate::samples::log::TIME;

const PASSWORD: &[u8] = b"secret";

/// A request of 4 MiB, and the end of its last line.
const MOST_NEEDED: usize = (4 << 20) + 2;

/// Those of a pattern, of a stranger's argument, and of a line or a key.
const LIMITS: [usize; 3] = [1 << 10, 16 << 10, 64 << 10];

/// A request, as client libraries send it.
fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

fn converse(bytes: &[u8], cut: u8, password: Option<&[u8]>) -> RedisConnection {
    let mut connection = RedisConnection::new(&CLUSTER, password);
    let (mut tables, mut has_run) = (<[Table; 2]>::default(), false);
    let mut slot = Slot::new(0);
    let mut run = |shard: ShardId, is_command, series: &[u8]| {
        let (table, mut reply) = (&mut tables[usize::from(shard.get())], Vec::new());
        slot = slot.next();
        let context = Context::new(slot, TIME).at(Level::LATEST, Table::TABLE_VERSION);
        match is_command {
            true => table.apply(&context, series, &mut reply),
            false => table.query(&context, series, &mut reply),
        }
        has_run = true;
        reply
    };
    for piece in Pieces::new(bytes, cut) {
        in_memory(4 * MAX_ANSWER_BYTES, || connection.receive(piece, &mut run));
        assert!(connection.need <= MOST_NEEDED);
    }
    if let Some(password) = password
        && (has_run || connection.is_authenticated())
    {
        let mut words = connection.requests.iter().flatten();
        assert!(words.any(|it| it == password), "a stranger has been let in");
    }
    connection
}

/// A short input of two parts gets so many letters between them that it can reach a limit.
fn lengthen(input: &[u8], which: u8) -> Vec<u8> {
    match Vec::from_iter(parts(input))[..] {
        [start, end] if input.len() <= 256 => {
            let limit = LIMITS[usize::from(which) % LIMITS.len()];
            [start, &vec![b'a'; limit - 8], end].concat()
        }
        _ => input.to_vec(),
    }
}

pub fn check(input: &[u8]) {
    let ([flags, cut], rest) = choices(input);
    let bytes = &lengthen(rest, flags / 2);
    let password = (flags % 2 == 1).then_some(PASSWORD);
    let (whole, in_pieces) = (converse(bytes, 0, password), converse(bytes, cut, password));
    assert_eq!(in_pieces.requests, whole.requests);
    assert_eq!(in_pieces.end, whole.end);

    let requests = whole.requests.iter().filter(|words| !words.is_empty());
    let count = match whole.end {
        Some(RedisEnd::Aborted) => requests.count() - 1,
        Some(RedisEnd::Malformed) => requests.count() + 1,
        Some(RedisEnd::Quit) | None => requests.count(),
    };
    let replies = replies::split(whole.replies());
    // Those have a reply for each name.
    let mut names = whole.requests.iter().filter_map(|words| words.first());
    let subscribes = names.any(|it| it.to_ascii_lowercase().ends_with(b"subscribe"));
    assert!(replies.len() == count || (subscribes && replies.len() > count));
    assert_eq!(replies::split(in_pieces.replies()), replies);

    // A stranger's limits are only on this spelling.
    if password.is_none() {
        let plain = Vec::from_iter(whole.requests.iter().flat_map(|words| encode(words)));
        let again = converse(&plain, 0, None);
        assert_eq!(again.requests, whole.requests);
        assert!(replies.starts_with(&replies::split(again.replies())));
    }
}

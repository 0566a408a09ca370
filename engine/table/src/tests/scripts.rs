//! Scripts as steps of the table: their cache, their limits and their room.

use baton_tuning::ShardId;

use super::*;

const ENDLESS: &str = "redis.call('set', 'a', 1) redis.call('publish', 'c', 1) while true do end";

fn eval(script: Script<'_>) -> Op<'_> {
    Op::Eval(Eval {
        script,
        may_write: true,
        protocol: output::Protocol::Resp2,
        placement: Placement {
            shard: ShardId::new(0),
            shards: 1,
        },
        keys: List::default(),
        args: List::default(),
    })
}

fn source(text: &str) -> Op<'_> {
    eval(Script::Source(text.as_bytes()))
}

fn text_of(answer: Answer<'_>) -> String {
    let Answer::Resp(reply) = answer else {
        panic!("expected a reply, and got {answer:?}");
    };
    String::from_utf8_lossy(reply).trim_end().to_owned()
}

fn knows(table: &mut Harness, text: &str) -> bool {
    let cached = eval(Script::Cached(Digest::of(text.as_bytes())));
    !text_of(table.answer(cached)).starts_with("-NOSCRIPT")
}

/// Returns the replies of those that ran, and what the next needs.
fn series(table: &mut Harness, room: usize, ops: &[Op<'_>]) -> (Vec<String>, usize) {
    let (ops, mut bytes) = (list_of(ops), Vec::new());
    Series {
        room,
        ops: ops.as_list(),
    }
    .encode(&mut bytes);
    let Progress { answers, need } = Progress::decode(table.apply(&bytes)).unwrap();
    (
        answers
            .map(|it| text_of(Answer::decode(it).unwrap()))
            .collect(),
        need,
    )
}

#[test]
fn an_error_keeps_earlier_writes_and_a_limit_keeps_none() {
    let mut table = Harness::new();
    let failed = text_of(table.answer(source("redis.call('set', 'kept', 1) error('no')")));
    assert!(failed.starts_with("-ERR user_script:1: no"), "{failed}");
    let ops = list_of(&[
        Op::Set {
            key: b"b",
            value: b"1",
        },
        Op::FlushScripts,
        source(ENDLESS),
    ]);
    let transaction = Op::Transaction {
        watches: List::default(),
        ops: ops.as_list(),
    };
    assert!(text_of(table.answer(transaction)).contains("steps of work, and nothing was changed"));
    assert_eq!(
        (table.keys(b"*"), table.events()),
        (vec![b"kept".to_vec()], vec![])
    );
    assert_eq!(table.table.usage().scripts, 1);

    table.quota = Quota(1);
    let refused = table.run(source(
        "redis.call('del', 'kept') redis.call('set', 'a', ('x'):rep(999))",
    ));
    assert_eq!(refused, Reply::Error(TableError::OverQuota));
    assert_eq!(table.keys(b"*"), [b"kept"]);
}

#[test]
fn a_script_whose_reply_has_no_room_runs_once_when_it_is_sent_again() {
    let mut table = Harness::new();
    let ops = [
        source("return redis.call('incr', 'n')"),
        source("return redis.call('incr', 'n') .. ('x'):rep(99)"),
    ];
    let (replies, need) = series(&mut table, 64, &ops);
    assert_eq!(
        (replies, table.redis("GET n")),
        (vec![":1".to_owned()], "$1 1".to_owned())
    );
    let (replies, _) = series(&mut table, need + Series::SMALL_BYTES, &ops[1..]);
    assert!(replies[0].starts_with("$100\r\n2x"));
}

#[test]
fn a_slot_has_one_long_script_and_any_short_ones() {
    let mut table = Harness::new();
    let ops = [
        source(ENDLESS),
        source("return 1"),
        source(ENDLESS),
        source("return 2"),
    ];
    table.answer(ops[1].clone());
    table.answer(ops[3].clone());
    let (replies, _) = series(&mut table, MAX_ANSWER_BYTES, &ops);
    assert_eq!(replies[1..], [":1"]);
    assert!(series(&mut table, MAX_ANSWER_BYTES, &ops[2..]).0.is_empty());
    table.events();
    assert_eq!(series(&mut table, MAX_ANSWER_BYTES, &ops[2..]).0[1], ":2");
}

#[test]
fn the_commands_of_a_script_count_as_its_work() {
    for command in [
        "'setrange', 'a', 1e6, 'x'",
        "'copy', 'a', 'b', 'replace'",
        "'keys', '*' .. ('a'):rep(9) .. 'b'",
        "'scan', 0, 'match', '*' .. ('a'):rep(9) .. 'b'",
        "'incrbyfloat', 'f', '1e4000'",
        "'lcs', 'a', 'a'",
    ] {
        let mut table = Harness::new();
        table.redis("SETRANGE a 1000000 x");
        table.set(&[b'a'; 60_000], b"");
        let script = format!("for i = 1, 2000 do redis.pcall({command}) end");
        assert!(
            text_of(table.answer(source(&script))).contains("steps of work"),
            "{command}"
        );
    }
}

#[test]
fn a_restored_cache_forgets_the_same_scripts_as_its_original() {
    let mut table = Harness::new();
    let numbered = |number: usize| format!("return {number}");
    let load = Op::LoadScript {
        source: b"return 1",
        retention: Retention::UntilFlushed,
    };
    (0..400).for_each(|number| _ = table.answer(source(&numbered(number))));
    table.answer(load);
    for mut table in [table.restored(), table] {
        (400..503).for_each(|number| _ = table.answer(source(&numbered(number))));
        assert_eq!(
            [0, 1, 2, 3].map(|it| knows(&mut table, &numbered(it))),
            [false, true, false, true]
        );
    }
}

#[test]
fn loaded_scripts_are_bounded() {
    let mut table = Harness::new();
    let mut load = |number| {
        table.events();
        let source = format!("--{}\nreturn {number}", "x".repeat(1_000_000));
        text_of(table.answer(Op::LoadScript {
            source: source.as_bytes(),
            retention: Retention::UntilFlushed,
        }))
    };
    assert!((0..16).all(|number| load(number).starts_with("$40")));
    assert!(load(16).starts_with("-OOM"));
}

#[test]
fn compiling_counts_as_work_even_if_it_fails() {
    let scripts = [1, 2, 3].map(|it| format!("local a return {it}{}", " or a".repeat(12_000)));
    let (replies, _) = series(
        &mut Harness::new(),
        4096,
        &scripts.each_ref().map(|it| source(it)),
    );
    assert_eq!(replies.len(), 1, "{replies:?}");
}

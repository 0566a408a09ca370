//! Edge cases, one at a time.

use super::*;

const KEY: &[u8] = b"key";

#[test]
fn public_commands_are_short_and_do_as_they_say() {
    let mut table = Harness::new();
    let set = Command::Set {
        key: &[1; 8],
        value: &[2; 8],
    }
    .to_vec();
    assert_eq!((set.len(), table.apply(&set).len()), (18, 1));

    let swap = |expected, value| Command::CompareAndSet {
        key: KEY,
        expected,
        value,
    };
    for (command, expected) in [
        (swap(Some(b""), b"1"), Reply::Swapped(false)),
        (swap(None, b"1"), Reply::Swapped(true)),
        (swap(None, b"2"), Reply::Swapped(false)),
        (swap(Some(b"1"), b"2"), Reply::Swapped(true)),
        (
            Command::Add {
                key: KEY,
                amount: -5,
            },
            Reply::Integer(-3),
        ),
        (Command::Delete { key: KEY }, Reply::Integer(1)),
        (Command::Delete { key: KEY }, Reply::Integer(0)),
    ] {
        assert_eq!(Reply::decode(table.apply(&command.to_vec())), Ok(expected));
    }
    assert_eq!(
        Reply::decode(table.query(&Query::Len.to_vec())),
        Ok(Reply::Integer(1))
    );
}

#[test]
fn integers_are_read_as_redis_reads_them() {
    assert_eq!(parse_integer(b"0"), Some(0));
    assert_eq!(parse_integer(b"-9223372036854775808"), Some(i64::MIN));
    assert_eq!(parse_integer(b"9223372036854775807"), Some(i64::MAX));
    for text in [
        "",
        "-",
        "-0",
        "+1",
        "01",
        " 1",
        "1 ",
        "1.0",
        "9223372036854775808",
    ] {
        assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
    }
}

#[test]
fn a_key_lives_through_its_deadline_and_no_longer() {
    let mut table = Harness::new();
    let empty = table.digest();
    table.set_for(KEY, 10);
    table.wait(10);
    assert!(!table.tick());
    assert_eq!(table.run(Op::TimeToLive { key: KEY }), Reply::Integer(0));
    table.wait(1);
    assert_eq!(table.run(Op::Get { key: KEY }), Reply::Value(None));
    assert_eq!(table.run(Op::Len), Reply::Integer(0));
    assert_eq!(table.digest(), empty);
    assert!(table.tick());
    assert_eq!(table.table.next_deadline(), None);
}

#[test]
fn expiry_times_at_the_extremes() {
    let mut table = Harness::new();
    let invalid = Reply::Error(TableError::InvalidExpiry);
    let expire = |when| Op::Expire {
        key: KEY,
        when,
        condition: ExpireIf::Always,
    };
    assert_eq!(table.run(set_until(KEY, When::In(i64::MAX))), invalid);
    assert_eq!(table.run(set_until(KEY, When::At(0))), invalid);
    assert_eq!(table.run(expire(When::In(i64::MAX))), invalid);
    table.run(set_until(KEY, When::At(i64::MAX)));
    assert_eq!(
        table.restored().run(Op::Deadline { key: KEY }),
        Reply::Integer(i64::MAX)
    );
    assert_eq!(table.run(expire(When::In(i64::MIN))), Reply::Integer(1));
    assert_eq!(table.run(Op::Len), Reply::Integer(0));
}

#[test]
fn the_digest_covers_keys_values_and_deadlines() {
    let digest = |key: &[u8], value: &[u8], millis: Option<i64>| {
        let mut table = Harness::new();
        table.set(key, value);
        if let Some(when) = millis.map(When::In) {
            table.run(Op::Expire {
                key,
                when,
                condition: ExpireIf::Always,
            });
        }
        table.digest()
    };
    let digests = [
        Harness::new().digest(),
        digest(b"", b"", None),
        digest(b"a", b"b", None),
        digest(b"ab", b"", None),
        digest(b"c", b"b", None),
        digest(b"a", b"c", None),
        digest(b"a", b"b", Some(1)),
        digest(b"a", b"b", Some(2)),
    ];
    assert_eq!(std::collections::BTreeSet::from(digests).len(), 8);
}

/// Whether a transaction commits when `between` follows its watch. A restored
/// replica, and one that has freed its expired keys, must agree.
fn survives(before: fn(&mut Harness), between: fn(&mut Harness)) -> bool {
    let mut table = Harness::new();
    before(&mut table);
    let watch = table.watch(KEY);
    between(&mut table);
    let commits = table.commits(&watch);
    assert_eq!(table.restored().commits(&watch), commits);
    table.tick();
    assert_eq!(table.commits(&watch), commits);
    commits
}

fn nothing(_: &mut Harness) {}

fn create(table: &mut Harness) {
    table.set(KEY, b"1");
}

fn delete(table: &mut Harness) {
    table.run(Op::Delete { key: KEY });
}

fn flush(table: &mut Harness) {
    table.run(Op::Flush);
}

fn create_and_expire(table: &mut Harness) {
    table.set_for(KEY, 5);
    table.wait(6);
}

#[test]
fn a_watch_sees_everything_that_happens_to_its_key() {
    assert!(!survives(create, create));
    assert!(!survives(create, delete));
    assert!(!survives(create, flush));
    assert!(!survives(
        |table| table.set_for(KEY, 5),
        |table| table.wait(6)
    ));
    assert!(!survives(nothing, create));
    assert!(!survives(nothing, create_and_expire));
    assert!(!survives(nothing, |table| {
        create(table);
        delete(table);
    }));
    assert!(!survives(nothing, |table| {
        create(table);
        flush(table);
    }));
}

#[test]
fn a_watch_ignores_the_rest() {
    let churn = |table: &mut Harness| {
        table.set(b"other", b"1");
        table.run(Op::Delete { key: b"other" });
    };
    assert!(survives(create, churn));
    assert!(survives(nothing, churn));
    assert!(survives(nothing, delete));
    assert!(survives(churn, flush));
    assert!(survives(create_and_expire, nothing));
    assert!(survives(create, |table| {
        table.run(Op::compare_and_set(KEY, None, b"2"));
    }));
}

#[test]
fn an_aborted_transaction_changes_nothing() {
    let mut table = Harness::new();
    let watch = table.watch(KEY);
    create(&mut table);
    let ops = list_of(&[Op::Flush]);
    let transaction = Op::Transaction {
        watches: watch.as_list(),
        ops: ops.as_list(),
    };
    assert_eq!(table.answer(transaction), Answer::Aborted);
    assert_eq!(table.run(Op::Len), Reply::Integer(1));
}

#[test]
fn a_scan_filters_by_pattern() {
    let mut table = Harness::new();
    (0..200).for_each(|number| table.set(&numbered(number), b""));
    assert_eq!(
        table.keys(b"key:1[0-1]?"),
        (100..120).map(numbered).collect::<Vec<_>>()
    );
    assert_eq!(table.scan(u64::MAX, 10, b"*"), (0, Vec::new()));
}

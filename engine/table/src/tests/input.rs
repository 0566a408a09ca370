//! Limits, and bytes that are not what they should be.

use std::io::ErrorKind;

use super::random::Generator;
use super::*;

#[test]
fn the_limits_are_inclusive() {
    let mut table = Harness::new();
    let (key, value) = (&vec![1; MAX_KEY_BYTES][..], &vec![2; MAX_VALUE_BYTES][..]);
    let over = |bytes: &[u8]| [bytes, b"!"].concat();
    table.set(key, value);
    let pairs: ListBuf = [&b"a"[..], b"1", b"b", &over(value)].into_iter().collect();
    for (op, error) in [
        (
            Op::Set {
                key: &over(key),
                value,
            },
            TableError::KeyTooLarge,
        ),
        (Op::Get { key: &over(key) }, TableError::KeyTooLarge),
        (
            Op::Set {
                key,
                value: &over(value),
            },
            TableError::ValueTooLarge,
        ),
        (Op::Append { key, suffix: b"!" }, TableError::ValueTooLarge),
        (
            Op::SetMany {
                pairs: pairs.as_list(),
            },
            TableError::ValueTooLarge,
        ),
        (
            Op::Scan {
                cursor: 0,
                count: 1,
                pattern: key,
            },
            TableError::PatternTooLarge,
        ),
    ] {
        assert_eq!(table.run(op), Reply::Error(error));
    }
    assert_eq!(table.run(Op::Len), Reply::Integer(1));
    assert!(table.restored().run(Op::Get { key }) == Reply::Value(Some(value)));
}

#[test]
fn an_answer_is_bounded() {
    let mut table = Harness::new();
    table.set(b"big", &vec![0; MAX_VALUE_BYTES]);
    let refusal = Reply::Error(TableError::ReplyTooLarge);
    let keys: ListBuf = [b"big"; 40].into_iter().collect();
    assert_eq!(
        table.run(Op::GetMany {
            keys: keys.as_list()
        }),
        refusal
    );

    let mut ops = list_of(&vec![Op::Get { key: b"big" }; 40]);
    ops.push_with(|out| Op::Take { key: b"big" }.encode(out));
    let transaction = Op::Transaction {
        watches: List::default(),
        ops: ops.as_list(),
    };
    let Answer::Many(answers) = table.answer(transaction) else {
        panic!("the transaction did not run");
    };
    assert!(answers.as_bytes().len() <= MAX_ANSWER_BYTES);
    assert_eq!(answers.last().map(Reply::decode), Some(Ok(refusal)));
    assert_eq!(table.run(Op::Len), Reply::Integer(1));
}

#[test]
fn a_query_cannot_write() {
    let mut table = Harness::new();
    let refusal = Reply::decode(table.query(&Op::Flush.to_vec()));
    assert_eq!(refusal, Ok(Reply::Error(TableError::NotAQuery)));
}

#[test]
fn a_transaction_with_a_bad_part_does_nothing() {
    let mut table = Harness::new();
    let nested = Op::Transaction {
        watches: List::default(),
        ops: List::default(),
    };
    for bad in [Vec::new(), vec![0xff], nested.to_vec()] {
        let mut ops = list_of(&[Op::Set {
            key: b"a",
            value: b"1",
        }]);
        ops.push(&bad);
        let transaction = Op::Transaction {
            watches: List::default(),
            ops: ops.as_list(),
        };
        assert_eq!(table.run(transaction), Reply::Error(TableError::Malformed));
    }
    assert_eq!(table.run(Op::Len), Reply::Integer(0));
}

fn damage(bytes: &mut Vec<u8>, rng: &mut fastrand::Rng) {
    let index = rng.usize(..bytes.len());
    match rng.u8(..4) {
        0 => bytes.truncate(index),
        1 => bytes[index] = rng.u8(..),
        2 => bytes.insert(index, rng.u8(..)),
        _ => drop(bytes.splice(index..index, [0xff; 9])),
    }
}

#[test]
fn a_damaged_command_gets_an_answer_and_a_refused_one_changes_nothing() {
    let (mut table, mut generator, mut refused) = (Harness::new(), Generator::new(1, 50), 0);
    for _ in 0..50_000 {
        let mut command = generator.command();
        damage(&mut command, &mut generator.rng);
        let before = (
            table.digest(),
            table.watch(b"").as_list().as_bytes().to_vec(),
        );
        if Progress::decode(table.query(&command)).is_ok() {
            // The damage has made a series of it, which has its own kind of answer.
            assert_eq!(command[0], encoding::opcode::SERIES);
            Progress::decode(table.apply(&command)).unwrap();
            continue;
        }
        Answer::decode(table.query(&command)).unwrap();
        if let Answer::One(Reply::Error(_)) = Answer::decode(table.apply(&command)).unwrap() {
            assert_eq!(table.digest(), before.0);
            assert_eq!(table.watch(b"").as_list().as_bytes(), before.1);
            refused += 1;
        }
    }
    assert!(refused > 10_000);
}

fn small_snapshot() -> Vec<u8> {
    let (mut table, mut generator) = (Harness::new(), Generator::new(2, 100));
    for _ in 0..150 {
        table.apply(&generator.command());
    }
    bytes_of(table.table.snapshot())
}

#[test]
fn restore_reads_the_whole_snapshot_and_no_more() {
    let mut bytes = small_snapshot();
    for length in 0..bytes.len() {
        assert!(Table::restore(&mut &bytes[..length]).is_err());
    }
    bytes.push(7);
    let mut input = bytes.as_slice();
    Table::restore(&mut input).unwrap();
    assert_eq!(input, [7]);
}

#[test]
fn restore_refuses_another_format_and_an_overlong_block() {
    for (bytes, words) in [
        (&[3][..], "format 3"),
        (&[1, 255, 255, 255, 255], "overlong"),
    ] {
        let error = Table::restore(&mut &*bytes).err().unwrap();
        assert_eq!(error.kind(), ErrorKind::InvalidData);
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn a_damaged_snapshot_is_refused_or_gives_a_working_table() {
    let (intact, mut rng) = (small_snapshot(), fastrand::Rng::with_seed(3));
    for _ in 0..5_000 {
        let mut bytes = intact.clone();
        damage(&mut bytes, &mut rng);
        if let Ok(table) = Table::restore(&mut bytes.as_slice()) {
            let mut table = Harness {
                table,
                ..Harness::new()
            };
            table.wait(10_000);
            while table.tick() {}
            let scanned = table.keys(b"*").len() as i64;
            assert_eq!(table.run(Op::Len), Reply::Integer(scanned));
        }
    }
}

/// Scan cursors and tombstones outlive a build, so the hash is part of the format.
#[test]
fn the_formats_stay_as_they_are() {
    let mut table = Harness::new();
    table.apply(&[128, 1, b'a', b'1']);
    assert_eq!(table.apply(&[135, 1, b'a', 2]), [3, 4]);
    let snapshot = [
        1, 4, 0, 0, 0, 1, 0, 2, 0, 6, 0, 0, 0, 1, b'a', 1, b'2', 2, 0, 0, 0, 0, 0,
    ];
    assert_eq!(bytes_of(table.table.snapshot()), snapshot);
    assert_eq!(store::KeyHash::of(b"").position(), 0x2d06_8005_38d3);
}

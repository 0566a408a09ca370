//! The commands of the second feature level. The expected replies are those of Redis 7.0.

use super::*;

#[test]
fn ranges_are_read_and_written() {
    Harness::new().check(&[
        ("SETRANGE k 5 ", ":0"),
        ("EXISTS k", ":0"),
        ("SETRANGE k 2 abc", ":5"),
        ("SETRANGE k 0 12", ":5"),
        ("GETRANGE k 1 -2", "$3 2ab"),
        ("GETRANGE k -100 100", "$5 12abc"),
        ("GETRANGE k 0 -100", "$1 1"),
        ("GETRANGE k -9 -10", "$0"),
        ("GETRANGE k 9223372036854775807 9223372036854775807", "$0"),
        (
            "SETRANGE k 1048576 x",
            "-ERR value is longer than the limit of 1048576 bytes",
        ),
    ]);
}

#[test]
fn a_value_moves_with_its_deadline() {
    Harness::new().check(&[
        ("RENAME a b", "-ERR no such key"),
        ("SET a 1 PX 500", "+OK"),
        ("RENAME a a", "+OK"),
        ("RENAMENX a a", ":0"),
        ("RENAME a b", "+OK"),
        ("COPY b c", ":1"),
        ("COPY b c", ":0"),
        ("COPY a c REPLACE", ":0"),
        ("PTTL c", ":500"),
        ("GETEX c PERSIST", "$1 1"),
        ("PTTL c", ":-1"),
        (
            "GETEX c EX 0",
            "-ERR invalid expire time in 'getex' command",
        ),
        (
            "GETEX c EX x",
            "-ERR value is not an integer or out of range",
        ),
        ("GETEX c PXAT 1", "$1 1"),
        ("GETEX c EX x", "$-1"),
        ("MSETNX a 1 b 2", ":0"),
        ("RANDOMKEY", "$1 b"),
    ]);
}

#[test]
fn floats_add_as_in_eighty_bits() {
    Harness::new().check(&[
        ("INCRBYFLOAT k 0.1", "$3 0.1"),
        ("INCRBYFLOAT k .2", "$3 0.3"),
        ("INCRBYFLOAT k -3e-1", "$1 0"),
        ("INCRBYFLOAT k 0e999999999999", "$1 0"),
        ("INCRBYFLOAT k 0x10", "$2 16"),
        ("INCRBYFLOAT k 1e20", "$21 100000000000000000016"),
        (
            "INCRBYFLOAT k inf",
            "-ERR increment would produce NaN or Infinity",
        ),
    ]);
    for text in [
        "", ".", "e1", "1e", "nan", "1e9999", "1e-9999", "--1", "0x", "1.2.3", "1e+-2", "é",
    ] {
        let reply = Harness::new().redis(&format!("INCRBYFLOAT k {text}"));
        assert_eq!(reply, "-ERR value is not a valid float", "{text}");
    }
}

#[test]
fn a_common_subsequence_is_found_within_a_bound() {
    Harness::new().check(&[
        ("MSET a ohmytext b mynewtext", "+OK"),
        ("LCS a b", "$6 mytext"),
        ("LCS a none LEN", ":0"),
        (
            "LCS a b IDX MINMATCHLEN 4 WITHMATCHLEN",
            "*4 $7 matches *1 *3 *2 :4 :7 *2 :5 :8 :4 $3 len :6",
        ),
        ("SETRANGE a 200000 x", ":200001"),
        (
            "LCS a b",
            "-ERR the product of the two values' lengths is over the limit of 1048576",
        ),
    ]);
}

/// The first release answers so, and may be applying the same slot.
#[test]
fn at_the_first_level_they_are_malformed_and_so_is_their_transaction() {
    let mut table = Harness::new();
    table.level = Level::FIRST;
    table.set(b"a", b"1");
    let before = bytes_of(table.table.snapshot());
    let malformed = [reply::tag::ERROR, TableError::Malformed as u8];
    for text in [
        "RENAME a b",
        "GETEX a",
        "GETRANGE a 0 1",
        "PUBLISH a b",
        "TIME",
    ] {
        let (op, set) = (op_of(text).1, op_of("SET a 2").1);
        let ops = ListBuf::from_iter([&set, &op]);
        let transaction = Op::Transaction {
            watches: List::default(),
            ops: ops.as_list(),
        };
        for op in [op, transaction.to_vec()] {
            assert_eq!(table.apply(&op), malformed, "{text}");
            let (ops, mut series) = (ListBuf::from_iter([op]), Vec::new());
            Series {
                room: 32,
                ops: ops.as_list(),
            }
            .encode(&mut series);
            let progress = Progress::decode(table.apply(&series)).unwrap();
            assert_eq!(Vec::from_iter(progress.answers), [malformed], "{text}");
        }
    }
    assert_eq!(bytes_of(table.table.snapshot()), before);
    assert_eq!(before[0], 1);
}

#[test]
fn a_short_transaction_cannot_write_or_compute_without_bound() {
    for command in [
        "SETRANGE {} 1048575 x",
        "COPY large {}",
        "INCRBYFLOAT large 1e4900",
    ] {
        let mut table = Harness::new();
        table.redis("SETRANGE large 1048575 x");
        let ops = ListBuf::from_iter(
            (0..1000).map(|key| op_of(&command.replace("{}", &key.to_string())).1),
        );
        let answer = table.answer(Op::Transaction {
            watches: List::default(),
            ops: ops.as_list(),
        });
        assert!(
            matches!(answer, Answer::Resp(it) if it.starts_with(b"-ERR transaction stopped")),
            "{command}"
        );
        assert_eq!(table.keys(b"*"), [b"large"]);
    }
}

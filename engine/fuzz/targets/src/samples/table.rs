//! The table's commands.

use baton_table::redis::{ExpireIf, Expiry, ListBuf, MAX_ANSWER_BYTES, Op, Series, SetIf, When};

fn encode(op: Op<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    op.encode(&mut bytes);
    bytes
}

/// One of each operation, alone and then together in a transaction and in two series.
pub fn commands() -> Vec<Vec<u8>> {
    let mut all = operations();
    let (ops, no_watches) = (ListBuf::from_iter(&all), ListBuf::default());
    all.push(encode(Op::Transaction {
        watches: no_watches.as_list(),
        ops: ops.as_list(),
    }));
    for room in [60, MAX_ANSWER_BYTES] {
        let (mut bytes, ops) = (Vec::new(), ops.as_list());
        Series { room, ops }.encode(&mut bytes);
        all.push(bytes);
    }
    all
}

/// In an order that leaves keys, deadlines and tombstones behind.
#[rustfmt::skip]
pub fn operations() -> Vec<Vec<u8>> {
    let (key, other, value): (&[u8], &[u8], &[u8]) = (b"key", b"other", b"41");
    let list = ListBuf::from_iter([key, value, other, value]);
    let set = |condition, expiry| Op::SetWith { key, value, condition, expiry, get: true };
    let ops = [
        Op::Set { key, value },
        Op::Flush,
        Op::SetMany { pairs: list.as_list() },
        Op::DeleteMany { keys: list.as_list() },
        Op::Set { key: other, value: &[b'v'; 130] },
        set(SetIf::Absent, Expiry::Set(When::In(5))),
        set(SetIf::Equal(value), Expiry::Keep),
        Op::Add { key, amount: -300 },
        Op::Append { key, suffix: value },
        Op::Persist { key },
        Op::Expire { key, when: When::At(1 << 41), condition: ExpireIf::NoDeadline },
        Op::Get { key },
        Op::GetMany { keys: list.as_list() },
        Op::Exists { keys: list.as_list() },
        Op::ValueLen { key },
        Op::TimeToLive { key },
        Op::Deadline { key },
        Op::Len,
        Op::Digest,
        Op::Scan { cursor: 0, count: 10, pattern: b"[^a-c]?\\y*" },
        Op::Watch { key },
        Op::DeleteIfEqual { key, expected: value },
        Op::Take { key: value },
        Op::Delete { key: value },
    ];
    ops.map(encode).into()
}

//! What the quota refuses, and that every replica refuses the same.

use super::*;

const REFUSED: Reply<'_> = Reply::Error(TableError::OverQuota);

/// A table of ten short keys, with no room for more.
fn full() -> Harness {
    let mut table = Harness::new();
    table.quota = Quota(640);
    (0..10).for_each(|number| table.set(&numbered(number), b"1"));
    table
}

fn transact<'a>(table: &'a mut Harness, ops: &[Op<'_>]) -> Answer<'a> {
    let (watches, ops) = (List::default(), list_of(ops));
    let ops = ops.as_list();
    table.answer(Op::Transaction { watches, ops })
}

#[test]
fn only_growth_is_refused() {
    let (mut table, key, long) = (full(), &numbered(0), &[b'1'; 100]);
    for op in [
        Op::Set {
            key: b"new",
            value: b"",
        },
        Op::Set { key, value: long },
        Op::Append { key, suffix: long },
        Op::Add {
            key: b"new",
            amount: 1,
        },
        set_until(b"new", When::In(5)),
    ] {
        assert_eq!(table.run(op), REFUSED);
    }
    table.quota = Quota(1);
    table.set(key, b"2");
    assert_eq!(table.run(Op::Add { key, amount: 1 }), Reply::Integer(3));
    table.set_for(key, 5);
    assert_eq!(table.table.usage().bytes, 704);
    assert_eq!(table.run(Op::Delete { key }), Reply::Integer(1));
    assert_eq!(table.table.usage().bytes, 576);
}

#[test]
fn a_transaction_is_judged_by_where_it_ends() {
    let (mut table, key) = (full(), &numbered(0));
    let add = |key| Op::Set { key, value: b"" };
    let swap = [add(b"a"), Op::Delete { key }];
    assert!(matches!(transact(&mut table, &swap), Answer::Many(_)));
    let grow = [Op::Delete { key: b"a" }, add(b"b"), add(b"c")];
    assert_eq!(transact(&mut table, &grow), Answer::One(REFUSED));
    assert_eq!(table.keys(b"?"), [b"a"]);
}

fn random_op(random: &mut fastrand::Rng) -> Vec<u8> {
    let mut key = || match random.usize(..400) {
        number @ ..40 => colliding(number),
        number => numbered(number),
    };
    let (key, other) = (&key(), &key());
    let longest = if random.bool() { 30 } else { 600 };
    let value = &vec![b'1'; random.usize(..longest)];
    let pairs = ListBuf::from_iter([key, value, other, value, key, other]);
    match random.u32(..400) {
        0 => Op::Flush,
        1..60 => Op::Delete { key },
        60..100 => Op::Append { key, suffix: value },
        100..140 => Op::SetMany {
            pairs: pairs.as_list(),
        },
        140..200 => set_until(key, When::In(random.i64(1..200))),
        200..210 => Op::Persist { key },
        _ => Op::Set { key, value },
    }
    .to_vec()
}

fn random_command(random: &mut fastrand::Rng) -> Vec<u8> {
    if random.u32(..8) > 0 {
        return random_op(random);
    }
    let mut ops = ListBuf::default();
    if random.u32(..100) == 0 {
        // Enough to be refused even so.
        ops.push(&Op::Flush.to_vec());
        ops.push(
            &Op::Set {
                key: b"large",
                value: &vec![0; 100_000],
            }
            .to_vec(),
        );
    }
    (0..random.usize(..12)).for_each(|_| ops.push(&random_op(random)));
    let (watches, ops) = (List::default(), ops.as_list());
    Op::Transaction { watches, ops }.to_vec()
}

/// Snapshots list a page's entries in no fixed order, so this has the header and the sums.
fn state(table: &mut Harness) -> (Vec<u8>, Vec<u8>, Usage) {
    let bytes = bytes_of(table.table.snapshot());
    let header_len = u32::from_le_bytes(bytes[1..5].try_into().unwrap()) as usize;
    let header = bytes[..5 + header_len].to_vec();
    (header, table.digest(), table.table.usage())
}

/// One replica runs undisturbed. Another is read, frozen and restored at random. A third has no
/// quota, and is given only what was not refused, so a refusal must have left no trace.
#[test]
fn replicas_refuse_the_same_and_a_refusal_changes_nothing() {
    for seed in 0..8 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let [mut calm, mut busy, mut free] = [(); 3].map(|()| Harness::new());
        let (mut frozen, mut refusals) = (Vec::new(), 0);
        for step in 0..5_000 {
            if step % 500 == 0 {
                calm.quota = Quota(random.u64(2_000..60_000));
                busy.quota = calm.quota;
            }
            if step % 50 == 0 {
                let states = [&mut calm, &mut busy, &mut free].map(|table| {
                    table.wait(20);
                    table.tick();
                    state(table)
                });
                assert_eq!([&states[0]; 2], [&states[1], &states[2]], "seed {seed}");
            }
            match random.u32(..100) {
                0 => busy = busy.restored(),
                1 => frozen.push(busy.table.snapshot()),
                2 => frozen.clear(),
                _ => {}
            }
            let (before, command) = (busy.table.usage(), random_command(random));
            let answer = calm.apply(&command).to_vec();
            assert_eq!(busy.apply(&command), answer, "seed {seed}, step {step}");
            if Reply::decode(&answer) == Ok(REFUSED) {
                refusals += 1;
                assert!(would_pass_quota(&free, &command, calm.quota), "seed {seed}");
                continue;
            }
            assert_eq!(free.apply(&command), answer, "seed {seed}, step {step}");
            let after = busy.table.usage();
            let without_deadlines = |it: Usage| it.bytes - 64 * it.keys_with_deadline;
            let has_grown = without_deadlines(after) > without_deadlines(before);
            assert!(!has_grown || after.bytes <= calm.quota.0, "seed {seed}");
        }
        assert!(refusals > 100, "seed {seed} had {refusals} refusals");
    }
}

fn would_pass_quota(table: &Harness, command: &[u8], quota: Quota) -> bool {
    let mut copy = table.restored();
    copy.apply(command);
    copy.table.usage().bytes > quota.0
}

//! A series keeps to its room, and gives what its operations would give one by one.

use super::*;

fn random_op(random: &mut fastrand::Rng, may_nest: bool) -> Vec<u8> {
    let key = &[random.u8(..3)][..];
    let value = &vec![random.u8(..); random.usize(..600)][..];
    let keys: ListBuf = [key, &[0], &[1]].into_iter().collect();
    match random.u8(..7 + u8::from(may_nest)) {
        0 => Op::Get { key }.to_vec(),
        1 => Op::Set { key, value }.to_vec(),
        2 => Op::Take { key }.to_vec(),
        3 => Op::Append { key, suffix: value }.to_vec(),
        4 => Op::Add {
            key,
            amount: i64::MIN,
        }
        .to_vec(),
        5 => Op::GetMany {
            keys: keys.as_list(),
        }
        .to_vec(),
        6 => {
            let (condition, expiry, get) = (SetIf::Always, Expiry::Never, true);
            Op::SetWith {
                key,
                value,
                condition,
                expiry,
                get,
            }
            .to_vec()
        }
        _ => {
            let ops: ListBuf = (0..5).map(|_| random_op(random, false)).collect();
            let (watches, ops) = (List::default(), ops.as_list());
            Op::Transaction { watches, ops }.to_vec()
        }
    }
}

fn encode(room: usize, ops: &[Vec<u8>]) -> Vec<u8> {
    let (ops, mut bytes) = (ListBuf::from_iter(ops), Vec::new());
    let ops = ops.as_list();
    Series { room, ops }.encode(&mut bytes);
    bytes
}

#[test]
fn a_series_sent_again_from_its_stop_matches_its_operations() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let ops: Vec<_> = (0..50).map(|_| random_op(&mut random, true)).collect();
        let (mut alone, mut together) = (Harness::new(), Harness::new());
        let (mut done, mut need) = (0, 0);
        while done < ops.len() {
            let room = Series::SMALL_BYTES + need + random.usize(..300);
            let answer = together.apply(&encode(room, &ops[done..]));
            assert!(answer.len() <= room, "seed {seed}");
            let progress = Progress::decode(answer).unwrap();
            assert!(
                need == 0 || progress.answers.encoded_len() > 0,
                "seed {seed}"
            );
            for answer in progress.answers {
                assert_eq!(answer, alone.apply(&ops[done]), "seed {seed}");
                done += 1;
            }
            need = progress.need;
            assert_eq!(need == 0, done == ops.len(), "seed {seed}");
        }
        assert_eq!(together.run(Op::Digest), alone.run(Op::Digest));
    }
}

#[test]
fn a_series_neither_nests_nor_writes_as_a_query() {
    let set = Op::Set {
        key: b"a",
        value: b"b",
    }
    .to_vec();
    let series = encode(100, &[encode(100, &[]), set]);
    let mut harness = Harness::new();
    let answers = Progress::decode(harness.query(&series)).unwrap().answers;
    let errors = [TableError::Malformed, TableError::NotAQuery].map(Reply::Error);
    assert!(
        answers
            .map(|answer| Reply::decode(answer).unwrap())
            .eq(errors)
    );
}

//! Seeded random operations, against the model and against a restored replica.

use std::thread;

use fastrand::Rng;

use super::model::Model;
use super::*;

pub struct Generator {
    pub rng: Rng,
    keys: usize,
}

impl Generator {
    pub fn new(seed: u64, keys: usize) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            keys,
        }
    }

    fn key(&mut self) -> Vec<u8> {
        match self.rng.usize(..self.keys) {
            0 => Vec::new(),
            number if number % 8 == 1 => colliding(number),
            number => numbered(number),
        }
    }

    fn value(&mut self) -> Vec<u8> {
        match self.rng.u8(..4) {
            0 => vec![self.rng.u8(..); self.rng.usize(..40)],
            _ => self.rng.i64(-1..3).to_string().into_bytes(),
        }
    }

    fn when(&mut self) -> When {
        match self.rng.u8(..3) {
            0 => When::At(START + self.rng.i64(..).rem_euclid(3_000)),
            1 => When::In(self.rng.i64(-2..20)),
            _ => When::In(self.rng.i64(0..2_000)),
        }
    }

    /// Any operation that the model knows.
    pub fn command(&mut self) -> Vec<u8> {
        if self.rng.u8(..20) > 0 {
            return self.simple_command();
        }
        let ops: ListBuf = (0..self.rng.u8(..5))
            .map(|_| self.simple_command())
            .collect();
        Op::Transaction {
            watches: List::default(),
            ops: ops.as_list(),
        }
        .to_vec()
    }

    fn simple_command(&mut self) -> Vec<u8> {
        let (key, value, other) = (&self.key()[..], &self.value()[..], &self.value()[..]);
        let keys: ListBuf = (0..self.rng.u8(..4)).map(|_| self.key()).collect();
        let pairs: ListBuf = keys.as_list().flat_map(|key| [key, value]).collect();
        let (keys, when) = (keys.as_list(), self.when());
        let conditions = [
            SetIf::Always,
            SetIf::Absent,
            SetIf::Present,
            SetIf::Equal(other),
        ];
        let rng = &mut self.rng;
        let op = match rng.u8(..24) {
            0 => Op::Get { key },
            1 => Op::GetMany { keys },
            2 => Op::Exists { keys },
            3 => Op::ValueLen { key },
            4 => Op::TimeToLive { key },
            5 => Op::Deadline { key },
            6 => Op::Len,
            7 => Op::SetMany {
                pairs: pairs.as_list(),
            },
            8 => Op::Delete { key },
            9 => Op::DeleteMany { keys },
            10 => Op::DeleteIfEqual {
                key,
                expected: other,
            },
            11 => Op::Take { key },
            12 => Op::Add {
                key,
                amount: rng.choice([1, -1, i64::MAX, i64::MIN]).unwrap(),
            },
            13 => Op::Append { key, suffix: value },
            14 | 15 => Op::Expire {
                key,
                when,
                condition: rng.choice(ExpireIf::ALL).unwrap(),
            },
            16 => Op::Persist { key },
            17 if rng.usize(..self.keys) == 0 => Op::Flush,
            17..=19 => Op::Set { key, value },
            _ => Op::SetWith {
                key,
                value,
                condition: rng.choice(conditions).unwrap(),
                expiry: rng
                    .choice([Expiry::Never, Expiry::Keep, Expiry::Set(when)])
                    .unwrap(),
                get: rng.bool(),
            },
        };
        op.to_vec()
    }

    /// Operations whose answers only another replica can judge.
    fn opaque_queries(&mut self) -> [Vec<u8>; 3] {
        let scan = Op::Scan {
            cursor: self.rng.u64(..1 << 48),
            count: 3,
            pattern: b"*",
        };
        [
            scan.to_vec(),
            Op::Digest.to_vec(),
            Op::Watch { key: &self.key() }.to_vec(),
        ]
    }
}

/// The digest must be that of a table written afresh, in another order.
fn assert_holds(harness: &mut Harness, model: &Model) {
    assert!(harness.keys(b"*").iter().eq(model.keys.keys()));
    let mut fresh = Harness::new();
    for (key, (value, deadline)) in &model.keys {
        assert_eq!(harness.run(Op::Get { key }), Reply::Value(Some(value)));
        let expiry = deadline.map_or(Expiry::Never, |at| Expiry::Set(When::At(at)));
        fresh.run(Op::SetWith {
            key,
            value,
            condition: SetIf::Always,
            expiry,
            get: false,
        });
    }
    assert_eq!(harness.digest(), fresh.digest());
}

/// Runs a thousand commands, on the table, a replica restored just now, and the model.
fn run_round(generator: &mut Generator, table: &mut Harness, model: &mut Model) {
    let mut replica = table.restored();
    for _ in 0..100 {
        let key = generator.key();
        let (watch, was_there) = (table.watch(&key), model.keys.contains_key(&key));
        let touches = |model: &Model| model.touches.get(&key).copied().unwrap_or(0);
        let before = touches(model);
        table.wait(generator.rng.u64(..4));
        replica.now = table.now;
        model.move_to(table.now);
        // Skipping slots leaves expired keys lying about, as a backlog does.
        if generator.rng.u8(..8) == 0 {
            assert_eq!(table.tick(), replica.tick());
        }
        if generator.rng.u8(..32) == 0 {
            table.table.tidy();
        }
        for _ in 0..10 {
            let command = generator.command();
            let op = Op::decode(&command, crate::op::OpSet::FirstLevel).unwrap();
            let expected = model.apply(op.clone());
            assert_eq!(table.apply(&command), expected, "{op:?}");
            assert_eq!(replica.apply(&command), expected, "{op:?}");
        }
        for query in generator.opaque_queries() {
            assert_eq!(table.query(&query), replica.query(&query));
        }
        assert_eq!(table.table.next_deadline(), replica.table.next_deadline());
        let (commits, is_untouched) = (table.commits(&watch), touches(model) == before);
        assert_eq!(commits, replica.commits(&watch));
        assert!(commits == is_untouched || (!commits && !was_there));
    }
}

#[test]
fn the_table_follows_the_model_while_snapshots_are_written() {
    for (seed, keys) in (0..).zip([4, 20, 100, 600, 600, 5_000]) {
        println!("seed {seed}");
        let mut generator = Generator::new(seed, keys);
        let (mut table, mut model) = (Harness::new(), Model::default());
        model.move_to(table.now);
        for _ in 0..15 {
            let (late, concurrent) = (table.table.snapshot(), table.table.snapshot());
            let (then, frozen) = (table.now, model.clone());
            let written = thread::spawn(|| bytes_of(concurrent));
            run_round(&mut generator, &mut table, &mut model);
            assert_holds(&mut table, &model);
            let bytes = bytes_of(late);
            assert!(bytes == written.join().unwrap());
            let restored = Table::restore(&mut bytes.as_slice()).unwrap();
            assert_holds(
                &mut Harness {
                    quota: Quota::UNLIMITED,
                    table: restored,
                    now: then,
                    ..Harness::new()
                },
                &frozen,
            );
            // With no snapshot left, these writes meet patches that are no longer needed.
            if generator.rng.bool() {
                run_round(&mut generator, &mut table, &mut model);
            }
        }
    }
}

#[test]
fn the_table_conforms() {
    let mut generator = Generator::new(7, 200);
    let commands: Vec<_> = (0..500).map(|_| generator.command()).collect();
    baton_engine::check_state_machine::<Table>(commands, generator.opaque_queries()).unwrap();
}

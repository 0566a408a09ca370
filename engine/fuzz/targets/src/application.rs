//! Typed commands, and what Baton stores beside a named machine's state. Any bytes are refused, or
//! give a state that can go on.

use std::collections::BTreeMap;
use std::io::Read;
use std::marker::PhantomData;
use std::sync::{Arc, Mutex};

use baton_core::protocol::entry::{self, Action, Entry, RequestId, WriteOrder};
use baton_core::protocol::{Run, Sequence, SessionId};
use baton_core::{
    Batch, Codec, Commit, Context, Cx, Done, Durability, Frozen, Machine, MachineError, Quota,
    Rkyv, Runner, Schema, Serde, SessionLimits, Slot, State, StoreOwner, Task, View, envelope,
};
use baton_tuning::ShardId;

use crate::bounds::{in_memory, in_proportion};
use crate::frames::stream::{body_of, frame_of, repair_frame};
use crate::input::{choices, field, join, length_at, parts};
use crate::samples::CLUSTER;
use crate::samples::log::TIME;

#[derive(
    serde::Serialize, serde::Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
enum Command {
    Clear,
    Put {
        key: String,
        values: Vec<Option<u32>>,
    },
}

type Records = Arc<Mutex<BTreeMap<u64, Vec<u8>>>>;

/// It has no state but Baton's records.
struct Notes<C>(Records, PhantomData<fn(C)>);

trait Encoding: Codec<Command> + Codec<u8> + 'static {}
impl Encoding for Serde {}
impl Encoding for Rkyv {}

impl<C: Encoding> Schema for Notes<C> {
    const NAME: &'static str = "notes";
    type Codec = C;
    type Command = Command;
    type Query = Command;
    type Reply = u8;
    type Answer = u8;
    type Event = u8;
}

impl<C: Encoding> Machine for Notes<C> {
    fn apply(
        &mut self,
        cx: &mut Cx<'_, Self>,
        _: View<'_, Self, Command>,
    ) -> Result<u8, MachineError> {
        cx.emit(&1)?;
        Ok(2)
    }

    fn query(&self, _: &Context, _: View<'_, Self, Command>) -> Result<u8, MachineError> {
        Ok(3)
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        Ok(Vec::new().into())
    }

    fn restore(&mut self, _: &mut dyn Read) -> Result<(), MachineError> {
        Ok(())
    }

    fn progress(&self) -> Result<Option<Vec<(u64, Vec<u8>)>>, MachineError> {
        Ok(Some(self.0.lock().unwrap().clone().into_iter().collect()))
    }

    fn commit(&mut self, commit: &Commit) -> Result<(), MachineError> {
        let mut records = self.0.lock().unwrap();
        for (key, value) in commit.records() {
            match value {
                Some(bytes) => records.insert(key, bytes.to_vec()),
                None => records.remove(&key),
            };
        }
        Ok(())
    }
}

fn open<C: Encoding>(records: &Records) -> Result<State, MachineError> {
    let machine = Notes::<C>(records.clone(), PhantomData);
    State::open(machine, SessionLimits::default(), StoreOwner(1))
}

fn items<C: Encoding>() -> Vec<Vec<u8>> {
    let (key, values) = ("a key that is not inline".to_owned(), vec![None, Some(7)]);
    let item = |command| {
        let mut item = Vec::new();
        envelope::put_command::<Notes<C>>(&command, &mut item).unwrap();
        item
    };
    [Command::Clear, Command::Put { key, values }]
        .map(item)
        .into()
}

/// Opens the first session, and writes `commands` in it.
fn batch(commands: Run) -> Batch {
    let (session, sequence, oldest) = (SessionId(1), Sequence(0), Sequence(0));
    let order = WriteOrder {
        session,
        sequence,
        oldest,
    };
    let actions = [Action::Open, Action::Write(order, commands)].into_iter();
    let entries = actions.zip((1..).map(RequestId));
    entry::pack(
        TIME,
        Quota::UNLIMITED,
        0,
        entries.map(|(action, id)| Entry { id, action }),
    )
}

/// Applies a slot, commits, and writes the state out. Returns that, and the slot's count of events.
fn go_on(state: State, commands: Run) -> (Vec<u8>, usize) {
    let slot = state.applied();
    let mut runner = Runner::new(state, ShardId::new(0), &CLUSTER.settings);
    let Some(Done::Applied(applied)) = runner.run(Task::Apply(slot, batch(commands.clone())))
    else {
        panic!("a command has stopped the machine");
    };
    runner.peek(&commands).unwrap();
    runner.run(Task::Commit(Durability::Lazy));
    let (Some(Done::Frozen(_, frozen)), mut bytes) = (runner.run(Task::Freeze), Vec::new()) else {
        panic!("the state does not freeze");
    };
    frozen.write_to(&mut bytes).unwrap();
    let events = applied.events().iter().map(|it| it.run.iter().count());
    (bytes, events.sum())
}

/// Exactly those apply that decode, and are of the first version.
fn check_commands<C: Encoding>(input: &[u8]) {
    let is_sound = |item: &&[u8]| {
        envelope::split_command(item).is_some_and(|(version, bytes)| {
            version.0 <= 1 && <C as Codec<Command>>::decode(bytes).is_ok()
        })
    };
    let (state, commands) = (
        open::<C>(&Records::default()).unwrap(),
        parts(input).take(64),
    );
    let commands = Run::from_iter(commands);
    let sound = commands.iter().filter(is_sound).count();
    assert_eq!(go_on(state, commands).1, sound);
}

fn check_snapshot(input: &[u8]) {
    let (mut contents, mut at) = (input.to_vec(), 0);
    while let Some(length) = length_at(&contents, at) {
        if contents[at..].starts_with(b"BATONAPP") {
            at += 8;
        } else {
            repair_frame(&mut contents[at + 4..]);
            at += 4 + length;
        }
    }
    let records = Records::default();
    let mut state = open::<Serde>(&records).unwrap();
    let load = || state.load(Slot::new(1), &mut &contents[..]);
    if in_memory(4 * in_proportion(input), load).is_ok() {
        let reopened = open::<Serde>(&records).expect("a state that was committed opens");
        let commands = || Run::from_iter(items::<Serde>());
        assert_eq!(go_on(state, commands()), go_on(reopened, commands()));
    }
}

/// Each part is a key, and the body of its frame.
fn check_records(input: &[u8]) {
    let record = |part| Some((u64::from_be_bytes(field(part, 0)?), frame_of(&part[8..])));
    let records = Arc::new(Mutex::new(parts(input).filter_map(record).collect()));
    if let Ok(state) = in_memory(4 * in_proportion(input), || open::<Serde>(&records)) {
        go_on(state, Run::from_iter(items::<Serde>()));
    }
}

pub fn check(input: &[u8]) {
    let ([layer], rest) = choices(input);
    match layer % 4 {
        0 => check_commands::<Serde>(rest),
        1 => check_commands::<Rkyv>(rest),
        2 => check_snapshot(rest),
        _ => check_records(rest),
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let records = Records::default();
    let (snapshot, _) = go_on(
        open::<Serde>(&records).unwrap(),
        Run::from_iter(items::<Serde>()),
    );
    let part =
        |(key, frame): (&u64, &Vec<u8>)| [&key.to_be_bytes(), body_of(frame).unwrap()].concat();
    let stored = Vec::from_iter(records.lock().unwrap().iter().map(part));
    vec![
        join(&[0], &items::<Serde>()),
        join(&[1], &items::<Rkyv>()),
        join(&[2], &[snapshot]),
        join(&[3], &stored),
    ]
}

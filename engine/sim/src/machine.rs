//! A state machine whose every reply sums up its whole past.

use std::cell::{Cell, RefCell};
use std::io::{self, Read};

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::ms;
use baton_core::{Context, Slot, StateMachine, Timestamp};

thread_local! {
    /// The steps that machines have taken since the checkers last looked. The
    /// replica builds its own machines, so this cannot be handed to them.
    static STEPS: RefCell<Vec<(Step, Answers)>> = const { RefCell::new(Vec::new()) };
    static IS_FAULT_DUE: Cell<bool> = const { Cell::new(false) };
}

/// How a machine answers. Clients read past the difference, so only the replicas can notice it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Answers {
    #[default]
    Right,
    Wrong,
}

impl Answers {
    pub fn decode(reply: &[u8]) -> Self {
        if reply[16] == 0 {
            Self::Right
        } else {
            Self::Wrong
        }
    }
}

/// If `is_due`, a machine that applies a command in `run` answers wrongly from then on.
pub fn with_fault(is_due: &mut bool, run: impl FnOnce()) {
    IS_FAULT_DUE.set(*is_due);
    run();
    *is_due = IS_FAULT_DUE.take();
}

pub fn drain_steps(visit: impl FnMut((Step, Answers))) {
    STEPS.with_borrow_mut(|steps| steps.drain(..).for_each(visit));
}

/// Numbers the requests of all clients, in the order of their submission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Op(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    pub client: u8,
    pub op: Op,
    /// Its place in its run.
    pub item: u8,
    /// Unless it is 0, sets the alarm this many milliseconds ahead.
    pub alarm: u16,
}

impl Command {
    pub fn encode(self, padding: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(8 + padding);
        bytes.put_u8(self.client);
        bytes.put_u32(self.op.0);
        bytes.put_u8(self.item);
        bytes.put_u16(self.alarm);
        bytes.put_bytes(0, padding);
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Self {
        Self {
            client: bytes.get_u8(),
            op: Op(bytes.get_u32()),
            item: bytes.get_u8(),
            alarm: bytes.get_u16(),
        }
    }
}

/// The reply to every command and query.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    pub steps: u64,
    pub digest: u64,
}

impl Reading {
    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_u64(self.steps);
        out.put_u64(self.digest);
    }

    pub fn decode(mut bytes: &[u8]) -> Self {
        Self {
            steps: bytes.get_u64(),
            digest: bytes.get_u64(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// None where the alarm rang.
    pub command: Option<Command>,
    pub slot: Slot,
    pub time: Timestamp,
    pub after: Reading,
}

#[derive(Clone, Debug, Default)]
pub struct Chain {
    reading: Reading,
    time: Timestamp,
    alarm: Option<Timestamp>,
    answers: Answers,
}

impl Chain {
    pub fn reading(&self) -> Reading {
        self.reading
    }

    fn step(&mut self, context: &Context, bytes: &[u8], command: Option<Command>) {
        let rules = u64::from(context.level().0) << 44 ^ u64::from(context.version() - 1) << 42;
        let place = context.slot().get() << 48 ^ rules;
        let seed = self.reading.digest ^ context.time().as_millis() ^ place;
        self.reading.steps += 1;
        self.reading.digest = xxh3_64_with_seed(bytes, seed);
        self.time = context.time();
        let step = Step {
            command,
            slot: context.slot(),
            time: context.time(),
            after: self.reading,
        };
        STEPS.with_borrow_mut(|steps| steps.push((step, self.answers)));
    }

    fn answer(&self, reply: &mut Vec<u8>) {
        self.reading.encode(reply);
        reply.push(self.answers as u8);
    }
}

impl StateMachine for Chain {
    type Snapshot = Vec<u8>;

    fn apply(&mut self, context: &Context, bytes: &[u8], reply: &mut Vec<u8>) {
        let command = Command::decode(bytes);
        if command.alarm > 0 {
            self.alarm = Some(context.time() + ms(command.alarm.into()));
        }
        if IS_FAULT_DUE.take() {
            self.answers = Answers::Wrong;
        }
        self.step(context, bytes, Some(command));
        self.answer(reply);
    }

    fn query(&self, context: &Context, _: &[u8], reply: &mut Vec<u8>) {
        let time = context.time();
        assert!(
            self.time <= time && self.alarm.is_none_or(|alarm| time < alarm),
            "time: a query at {time:?} of {self:?}"
        );
        self.answer(reply);
    }

    /// It grows with the state, so that a transfer takes several chunks.
    fn snapshot(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.answer(&mut bytes);
        bytes.put_u64(self.time.as_millis());
        bytes.put_u64(self.alarm.map_or(0, Timestamp::as_millis));
        bytes.put_bytes(0, 8 * self.reading.steps.min(256) as usize);
        bytes
    }

    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        let mut bytes = [0; 33];
        input.read_exact(&mut bytes)?;
        let (reading, mut rest) = bytes.split_at(17);
        let (time, alarm) = (rest.get_u64(), rest.get_u64());
        Ok(Self {
            reading: Reading::decode(reading),
            answers: Answers::decode(reading),
            time: Timestamp::from_millis(time),
            alarm: (alarm > 0).then_some(Timestamp::from_millis(alarm)),
        })
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        self.alarm
    }

    fn advance(&mut self, context: &Context) {
        self.alarm = None;
        self.step(context, &[], None);
    }
}

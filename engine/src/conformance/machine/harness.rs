//! A state machine for unit tests.

use std::fmt;
use std::time::Duration;

use baton_core::envelope::{self, Rejection};
use baton_core::protocol::entry::Action;
use baton_core::{Codec, Durability, Machine, MachineError, Timestamp, Version};

use super::instance::{Instance, Output};
use super::log::{self, Writer};
use crate::application::{Application, ShardInfo};
use crate::conformance::script::START;

/// How often `advance` may leave the next deadline in the past, in a row.
const MOST_OVERDUE_SLOTS: usize = 100_000;

/// Runs one [`Machine`] as a node does, but on this thread, in a temporary directory, and with a
/// time that moves only when it is told to. Values pass through the machine's codec.
///
/// A method fails if the machine returns an error or panics, or if a node would refuse the command.
pub struct Harness<M: Machine> {
    application: Application,
    instance: Instance,
    writer: Writer,
    time: Timestamp,
    events: Vec<M::Event>,
}

impl<M: Machine> Harness<M> {
    /// Starts the machine that `factory` makes, with its own version in effect.
    pub fn new(
        factory: impl Fn(&ShardInfo) -> Result<M, MachineError> + Send + Sync + 'static,
    ) -> Result<Self, MachineError> {
        Self::at_version(M::VERSION, factory)
    }

    /// The same in a cluster where some member has only `version`, until [`upgrade`](Self::upgrade).
    pub fn at_version(
        version: u32,
        factory: impl Fn(&ShardInfo) -> Result<M, MachineError> + Send + Sync + 'static,
    ) -> Result<Self, MachineError> {
        let application = Application::new(factory);
        let mut instance = Instance::new(&application)?;
        if !(1..=M::VERSION).contains(&version) {
            return Err(format!("choose a version from 1 to {}", M::VERSION).into());
        }
        let barrier = instance.apply(log::barrier(0, Version(version)))?;
        let opening = instance.apply(log::batch(START, [Action::Open]))?;
        let mut harness = Self {
            application,
            instance,
            writer: Writer::new(opening.opened[0]),
            time: START,
            events: Vec::new(),
        };
        harness.keep_events(barrier)?;
        harness.keep_events(opening).map(|_| harness)
    }

    /// Applies `command` in a slot of its own.
    pub fn apply(&mut self, command: &M::Command) -> Result<M::Reply, MachineError> {
        let mut item = Vec::new();
        envelope::put_command::<M>(command, &mut item)?;
        let write = self.writer.write(&[item]);
        let output = self.decide(write)?;
        let reply = output.replies.iter().flatten().next();
        let reply = envelope::open_reply(reply.ok_or("the reply is too large")?);
        Ok(M::Codec::decode(reply.map_err(explain)?)?)
    }

    /// Answers `query`.
    pub fn query(&mut self, query: &M::Query) -> Result<M::Answer, MachineError> {
        let mut item = Vec::new();
        envelope::put_query::<M>(query, &mut item)?;
        let answer = self.instance.query(&item)?;
        let (_, bytes) = envelope::open_answer(&answer).map_err(explain)?;
        Ok(M::Codec::decode(bytes)?)
    }

    /// The events since the last call.
    pub fn take_events(&mut self) -> Vec<M::Event> {
        std::mem::take(&mut self.events)
    }

    /// The replicated time. It starts at the same moment in every run.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// Moves the time on, with a slot at each of the machine's deadlines on the way.
    pub fn advance(&mut self, by: Duration) -> Result<(), MachineError> {
        let (end, mut overdue) = (self.time + by, 0);
        while let Some(deadline) = self.instance.next_deadline()?.filter(|&at| at <= end) {
            overdue = if deadline > self.time { 0 } else { overdue + 1 };
            if overdue > MOST_OVERDUE_SLOTS {
                return Err("`next_deadline` stays in the past: have `advance` do its work".into());
            }
            self.time = self.time.max(deadline);
            self.decide(Action::Tick)?;
        }
        self.time = end;
        self.decide(Action::Tick).map(drop)
    }

    /// Puts the machine's own version into effect.
    pub fn upgrade(&mut self) -> Result<(), MachineError> {
        let barrier = log::barrier(self.instance.applied, self.application.version);
        let output = self.instance.apply(barrier)?;
        self.keep_events(output).map(drop)
    }

    /// Stops the machine, and has the factory make it again: from its files if it is on disk, and
    /// otherwise from a snapshot.
    pub fn restart(mut self) -> Result<Self, MachineError> {
        let applied = self.instance.applied;
        if self.instance.is_on_disk {
            self.instance.commit(Durability::Synced)?;
            self.instance = Instance::open(&self.application, self.instance.stop())?;
        } else {
            let image = self.instance.image()?;
            self.instance = Instance::new(&self.application)?;
            self.instance.install(applied, image.reader())?;
        }
        match self.instance.applied == applied {
            true => Ok(self),
            false => Err("it has lost a synced commit; `check_machine` says more".into()),
        }
    }

    fn decide(&mut self, action: Action) -> Result<Output, MachineError> {
        let output = self.instance.apply(log::batch(self.time, [action]))?;
        self.keep_events(output)
    }

    fn keep_events(&mut self, output: Output) -> Result<Output, MachineError> {
        for event in &output.events {
            self.events.push(M::Codec::decode(event)?);
        }
        Ok(output)
    }
}

fn explain(rejection: Rejection) -> String {
    match rejection {
        Rejection::TooNew(current) => format!("the command is too new for version {current}"),
        _ => "the codec refuses what it has encoded".into(),
    }
}

impl<M: Machine> fmt::Debug for Harness<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut harness = f.debug_struct("Harness");
        harness.field("machine", &M::NAME).field("time", &self.time);
        harness.finish_non_exhaustive()
    }
}

//! One state machine under a real runner, in a directory of its own.

use std::io::{self, Read};
use std::path::Path;
use std::{fs, mem};

use baton_core::protocol::{Response, Run, SessionId};
use baton_core::{Batch, Done, Durability, FrozenState, Halt, MachineError, Outcome, Received};
use baton_core::{Runner, Slot, StoreOwner, Task, Timestamp};
use baton_tuning::{Cluster, NodeId, ShardId};
use tempfile::TempDir;

use crate::application::{Application, ShardInfo};
use crate::observe::Metrics;

const NODE: NodeId = NodeId::new(1);
const SHARD: ShardId = ShardId::new(0);

/// So few that commits soon have records of events to remove.
const EVENT_BYTES: usize = 128;

pub(super) struct Instance {
    /// It is dropped before its directory.
    runner: Runner,
    dir: TempDir,
    /// It holds the slots below this one.
    pub applied: usize,
    pub is_on_disk: bool,
}

/// What has come of a slot.
#[derive(Default)]
pub(super) struct Output {
    /// For each write, one for each of its commands.
    pub replies: Vec<Vec<Vec<u8>>>,
    pub opened: Vec<SessionId>,
    pub events: Vec<Vec<u8>>,
}

/// A state that has been written out.
pub(super) struct Image {
    /// It holds the slots below this one.
    pub end: usize,
    pub bytes: Vec<u8>,
}

impl Image {
    pub fn of(end: usize, frozen: FrozenState) -> Result<Self, MachineError> {
        let mut bytes = Vec::new();
        let written = frozen.write_to(&mut bytes);
        written.map_err(|error| format!("the snapshot cannot be written: {error}"))?;
        Ok(Self { end, bytes })
    }

    pub fn reader(&self) -> impl Read + Send + 'static {
        io::Cursor::new(self.bytes.clone())
    }
}

impl Instance {
    pub fn new(application: &Application) -> Result<Self, MachineError> {
        application.check()?;
        let instance = Self::open(application, temporary_dir()?)?;
        match instance.applied {
            0 => Ok(instance),
            _ => Err("a new machine has a state: keep its files under `ShardInfo::dir`".into()),
        }
    }

    pub fn open(application: &Application, dir: TempDir) -> Result<Self, MachineError> {
        let state = application.open(&ShardInfo {
            node: NODE,
            shard: SHARD,
            dir: dir.path().to_owned(),
            owner: StoreOwner(1),
            metrics: Metrics::default().of_shard(SHARD),
        })?;
        // It is only there for its default settings.
        let cluster = Cluster::builder("test").node(NODE, "127.0.0.1:1", "unused");
        let mut settings = cluster.build()?.settings;
        settings.limits.event_bytes = EVENT_BYTES;
        Ok(Self {
            applied: state.applied().get() as usize,
            is_on_disk: state.is_on_disk(),
            runner: Runner::new(state, SHARD, &settings),
            dir,
        })
    }

    /// What a kill would leave now: no destructor has run.
    pub fn copy_dir(&self) -> Result<TempDir, MachineError> {
        let copy = temporary_dir()?;
        let copied = copy_contents(self.dir.path(), copy.path());
        copied.map_err(|error| format!("cannot copy {}: {error}", self.dir.path().display()))?;
        Ok(copy)
    }

    /// Drops the machine, without a commit.
    pub fn stop(self) -> TempDir {
        mem::drop(self.runner);
        self.dir
    }

    fn run(&mut self, task: Task) -> Result<Done, MachineError> {
        match self.runner.run(task) {
            Some(Done::Halted(Halt::Failed(failure))) => Err(failure.into()),
            Some(Done::Halted(Halt::Stopped(reason))) => Err(format!("{reason:?}").into()),
            Some(done) => Ok(done),
            None => Err("the state machine has stopped at an earlier failure".into()),
        }
    }

    pub fn apply(&mut self, batch: Batch) -> Result<Output, MachineError> {
        let Done::Applied(applied) = self.run(Task::Apply(slot(self.applied), batch))? else {
            unreachable!("each task has its own response");
        };
        self.applied += 1;
        let mut output = Output::default();
        for outcome in applied.outcomes() {
            match outcome {
                Outcome::Answer(Response::Opened { session }) => output.opened.push(*session),
                Outcome::Answer(Response::Written { replies, .. }) => {
                    output.replies.push(replies.iter().map(Vec::from).collect());
                }
                _ => {}
            }
        }
        let events = applied.events().iter().flat_map(|it| it.run.iter());
        output.events.extend(events.map(Vec::from));
        Ok(output)
    }

    pub fn query(&mut self, item: &[u8]) -> Result<Vec<u8>, MachineError> {
        // A runner that has just been opened learns the time from this.
        self.next_deadline()?;
        let answers = self.runner.peek(&Run::from_iter([item]));
        let answers = answers.map_err(|fault| format!("the query {fault}"))?;
        let answer = answers.iter().next().ok_or("the answer is too large")?;
        Ok(answer.into())
    }

    pub fn next_deadline(&mut self) -> Result<Option<Timestamp>, MachineError> {
        Ok(self.runner.next_deadline()?)
    }

    pub fn commit(&mut self, durability: Durability) -> Result<(), MachineError> {
        self.run(Task::Commit(durability)).map(drop)
    }

    pub fn freeze(&mut self) -> Result<FrozenState, MachineError> {
        match self.run(Task::Freeze)? {
            Done::Frozen(_, frozen) => Ok(*frozen),
            _ => unreachable!("each task has its own response"),
        }
    }

    pub fn image(&mut self) -> Result<Image, MachineError> {
        Image::of(self.applied, self.freeze()?)
    }

    /// Installs a snapshot of the slots below `end`, which must be ahead of it.
    pub fn install(
        &mut self,
        end: usize,
        input: impl Read + Send + 'static,
    ) -> Result<(), MachineError> {
        let (barrier, contents) = (None, Box::new(input) as _);
        self.run(Task::Install(
            slot(end),
            Received::File { barrier, contents },
        ))?;
        self.applied = end;
        Ok(())
    }

    /// Afterwards, it is good only for a crash.
    pub fn install_uncommitted(&mut self, image: &Image) -> Result<(), MachineError> {
        Ok((self.runner).install_uncommitted(slot(image.end), &mut &image.bytes[..])?)
    }
}

fn slot(number: usize) -> Slot {
    Slot::new(number as u64)
}

fn temporary_dir() -> Result<TempDir, MachineError> {
    let dir = TempDir::with_prefix("baton-test-");
    Ok(dir.map_err(|error| format!("cannot make a directory under `TMPDIR`: {error}"))?)
}

fn copy_contents(from: &Path, to: &Path) -> io::Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        let copied = match entry.file_type()?.is_dir() {
            true => fs::create_dir(&to).and_then(|()| copy_contents(&from, &to)),
            false => fs::copy(&from, &to).map(drop),
        };
        // A store's own threads may remove a file meanwhile.
        if let Err(error) = copied
            && error.kind() != io::ErrorKind::NotFound
        {
            return Err(error);
        }
    }
    Ok(())
}

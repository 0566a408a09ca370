//! The thread that writes snapshots, and reads those of peers.

use std::io::{self, Read, Write};
use std::sync::Arc;

use baton_tuning::ShardId;
use crossbeam::channel::{Receiver, Sender, bounded};

use crate::Slot;
use crate::node::Failure;
use crate::node::{Phase, Ready, Site};
use crate::runtime::Bell;
use crate::storage::Incoming;
use baton_core::SnapshotId;
use baton_core::replica::{FrozenState, State};

pub(super) enum Task {
    Write(ShardId, Slot, Box<FrozenState>),
    Restore(ShardId, Incoming),
    Discard(Box<State>),
}

/// `None` stands for a failure, which has been logged.
pub(super) enum Finished {
    Written(Option<SnapshotId>),
    Restored(Option<(SnapshotId, Box<State>)>),
}

pub(crate) struct Scribe {
    core: usize,
    tasks: Receiver<Task>,
    finished: Sender<(ShardId, Finished)>,
    recovery: Arc<Bell>,
}

/// The recovery thread's end. Dropping it ends the scribe.
pub(crate) struct ScribeHandle {
    tasks: Sender<Task>,
    finished: Receiver<(ShardId, Finished)>,
}

impl ScribeHandle {
    pub(super) fn give(&self, task: Task) {
        // It fails only if the scribe has died, which stops the node.
        _ = self.tasks.send(task);
    }

    pub(super) fn finished(&self) -> Option<(ShardId, Finished)> {
        self.finished.try_recv().ok()
    }
}

impl Scribe {
    pub fn new(core: usize, shards: u16, recovery: &Arc<Bell>) -> (Self, ScribeHandle) {
        // A shard has at most one task of each kind under way.
        let (give, tasks) = bounded(3 * usize::from(shards));
        let (finished, take) = bounded(3 * usize::from(shards));
        let scribe = Self {
            core,
            tasks,
            finished,
            recovery: recovery.clone(),
        };
        (
            scribe,
            ScribeHandle {
                tasks: give,
                finished: take,
            },
        )
    }

    pub fn run(self, site: &Site, ready: Ready) -> Result<(), Failure> {
        super::step_back(site, self.core)?;
        ready.confirm();
        for task in &self.tasks {
            let finished = match task {
                Task::Write(shard, slot, image) => {
                    let store = site.data.snapshots(shard);
                    let written =
                        store.write(slot, |file| image.write_to(&mut UntilHalted(file, site)));
                    (
                        shard,
                        Finished::Written(logged(site, shard, "write a snapshot", written)),
                    )
                }
                Task::Restore(shard, file) => {
                    let id = file.id();
                    let state =
                        file.finish(|file| (site.machine.restore)(&mut UntilHalted(file, site)));
                    let state = logged(site, shard, "install a peer's snapshot", state);
                    (
                        shard,
                        Finished::Restored(state.map(|state| (id, Box::new(state)))),
                    )
                }
                Task::Discard(state) => {
                    drop(state);
                    continue;
                }
            };
            _ = self.finished.send(finished);
            self.recovery.ring();
        }
        Ok(())
    }
}

fn logged<T>(
    site: &Site,
    shard: ShardId,
    action: &str,
    result: Result<T, impl std::error::Error>,
) -> Option<T> {
    if let Err(error) = &result
        && site.phase() != Phase::Halted
    {
        tracing::error!(%shard, "cannot {action}, and will try again: {error}");
    }
    result.ok()
}

/// A file that fails once the node halts, so that a long snapshot does not delay that.
struct UntilHalted<'a, F>(F, &'a Site);

impl<F> UntilHalted<'_, F> {
    fn file(&mut self) -> io::Result<&mut F> {
        match self.1.phase() {
            Phase::Halted => Err(io::Error::other("the node is stopping")),
            Phase::Running | Phase::Stopping => Ok(&mut self.0),
        }
    }
}

impl<F: Write> Write for UntilHalted<'_, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file()?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file()?.flush()
    }
}

impl<F: Read> Read for UntilHalted<'_, F> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.file()?.read(bytes)
    }
}

//! The thread that writes snapshots, and reads those of peers.

use std::borrow::Borrow;
use std::io::{self, Read, Write};
use std::sync::Arc;

use baton_core::{FrozenState, Received, Slot, SnapshotId, State};
use baton_tuning::ShardId;
use crossbeam::channel::{Receiver, Sender, bounded};

use crate::env::NodeEnv;
use crate::error::Failure;
use crate::runtime::{Notifier, Shutdown};
use crate::storage::{Incoming, StorageError};

pub(super) enum Task {
    Write(ShardId, Slot, Box<FrozenState>),
    Restore(ShardId, Incoming),
    Remove(ShardId, SnapshotId),
    Discard(Box<State>),
}

/// `None` stands for a failure, which has been logged.
pub(super) enum Finished {
    Written(Option<SnapshotId>),
    Restored(Option<(SnapshotId, Received)>),
}

pub(crate) struct SnapshotWorker {
    tasks: Receiver<Task>,
    finished: Sender<(ShardId, Finished)>,
    recovery: Arc<Notifier>,
}

/// The recovery thread's end. Dropping it ends the worker.
pub(crate) struct SnapshotWorkerHandle {
    submit: Sender<Task>,
    results: Receiver<(ShardId, Finished)>,
}

impl SnapshotWorkerHandle {
    pub(super) fn submit(&self, task: Task) {
        // It fails only if the worker has died, which stops the node.
        _ = self.submit.send(task);
    }

    pub(super) fn finished(&self) -> Option<(ShardId, Finished)> {
        self.results.try_recv().ok()
    }
}

impl SnapshotWorker {
    pub fn new(shards: u16, recovery: &Arc<Notifier>) -> (Self, SnapshotWorkerHandle) {
        // A shard has at most one task of each kind under way.
        let (submit, tasks) = bounded(4 * usize::from(shards));
        let (finished, results) = bounded(4 * usize::from(shards));
        let worker = Self {
            tasks,
            finished,
            recovery: recovery.clone(),
        };
        (worker, SnapshotWorkerHandle { submit, results })
    }

    pub fn run(self, env: &NodeEnv, ready: &dyn Fn()) -> Result<(), Failure> {
        env.move_to_recovery_core()?;
        ready();
        for task in &self.tasks {
            let finished = match task {
                Task::Write(shard, slot, state) => {
                    let store = env.data.snapshots(shard);
                    let written = store.write(slot, |file| {
                        state.write_to(&mut UntilHalted(file, &*env.shutdown))
                    });
                    let id = logged(env, shard, "write a snapshot", written);
                    (shard, Finished::Written(id))
                }
                Task::Restore(shard, file) => {
                    let id = file.id();
                    let received = receive(env, shard, file);
                    let received = logged(env, shard, "install a peer's snapshot", received);
                    let restored = received.map(|received| (id, received));
                    (shard, Finished::Restored(restored))
                }
                Task::Remove(shard, id) => {
                    if let Err(error) = env.data.snapshots(shard).remove(id.slot) {
                        tracing::warn!(%shard, "an old snapshot stays for now: {error}");
                    }
                    continue;
                }
                Task::Discard(state) => {
                    drop(state);
                    continue;
                }
            };
            _ = self.finished.send(finished);
            self.recovery.notify();
        }
        Ok(())
    }
}

/// Verifies and publishes a peer's snapshot. A state on disk reads it later, on its own thread.
fn receive(env: &NodeEnv, shard: ShardId, file: Incoming) -> Result<Received, StorageError> {
    let (machines, end) = (&env.machines, file.id().slot);
    if !machines.is_on_disk(shard) {
        let state =
            file.finish(|file| machines.load(shard, end, &mut UntilHalted(file, &*env.shutdown)));
        return state.map(|state| Received::State(state.into()));
    }
    let (name, version) = (machines.application.name(), machines.application.version);
    let (barrier, file) = file.finish_and_keep(|file| {
        let file = &mut UntilHalted(file, &*env.shutdown);
        let barrier = State::check_snapshot(file, name, version)?;
        io::copy(file, &mut io::sink()).map(|_| barrier)
    })?;
    let contents = Box::new(UntilHalted(file.into_contents(), env.shutdown.clone()));
    Ok(Received::File { barrier, contents })
}

fn logged<T>(
    env: &NodeEnv,
    shard: ShardId,
    action: &str,
    result: Result<T, impl std::error::Error>,
) -> Option<T> {
    if let Err(error) = &result
        && !env.shutdown.is_halted()
    {
        tracing::error!(%shard, "cannot {action}, and will try again: {error}");
    }
    result.ok()
}

/// A file that fails once the node halts, so that a long snapshot does not delay that.
struct UntilHalted<F, S>(F, S);

impl<F, S: Borrow<Shutdown>> UntilHalted<F, S> {
    fn file(&mut self) -> io::Result<&mut F> {
        if self.1.borrow().is_halted() {
            return Err(io::Error::other("the node is stopping"));
        }
        Ok(&mut self.0)
    }
}

impl<F: Write, S: Borrow<Shutdown>> Write for UntilHalted<F, S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file()?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file()?.flush()
    }
}

impl<F: Read, S: Borrow<Shutdown>> Read for UntilHalted<F, S> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.file()?.read(bytes)
    }
}

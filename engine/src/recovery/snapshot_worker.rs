//! The thread that writes snapshots, and reads those of peers.

use std::io::{self, Read, Write};
use std::sync::Arc;

use baton_core::{FrozenState, Slot, SnapshotId, State};
use baton_tuning::ShardId;
use crossbeam::channel::{Receiver, Sender, bounded};

use crate::env::NodeEnv;
use crate::error::Failure;
use crate::runtime::Notifier;
use crate::storage::Incoming;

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
        let (submit, tasks) = bounded(3 * usize::from(shards));
        let (finished, results) = bounded(3 * usize::from(shards));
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
                    let written =
                        store.write(slot, |file| state.write_to(&mut UntilHalted(file, env)));
                    let id = logged(env, shard, "write a snapshot", written);
                    (shard, Finished::Written(id))
                }
                Task::Restore(shard, file) => {
                    let id = file.id();
                    let state =
                        file.finish(|file| (env.machine.restore)(&mut UntilHalted(file, env)));
                    let state = logged(env, shard, "install a peer's snapshot", state);
                    let restored = state.map(|state| (id, Box::new(state)));
                    (shard, Finished::Restored(restored))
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
struct UntilHalted<'a, F>(F, &'a NodeEnv);

impl<F> UntilHalted<'_, F> {
    fn file(&mut self) -> io::Result<&mut F> {
        if self.1.shutdown.is_halted() {
            return Err(io::Error::other("the node is stopping"));
        }
        Ok(&mut self.0)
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

//! The thread on which one shard's state machine runs, so that no vote waits for it.

use std::task::Waker;

use baton_core::{Done, Runner, Task};
use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded, unbounded};
use crossbeam::sync::{Parker, Unparker};
use rustix::thread::sched_setaffinity;

use crate::env::NodeEnv;

/// It ends when the shard has dropped its link, and every task is done.
pub(crate) struct MachineThread {
    runner: Receiver<Runner>,
    tasks: Receiver<Task>,
    done: Sender<Done>,
    shard: Waker,
    /// A channel's own wait would first yield the core several times, which it shares with the shard.
    parker: Parker,
}

/// The shard's end. The replica bounds what is in the queues.
pub(crate) struct MachineLink {
    pub(super) runner: Sender<Runner>,
    tasks: Sender<Task>,
    pub(super) done: Receiver<Done>,
    has_new_tasks: bool,
    /// It is dropped last, so that the thread wakes to find the queue closed.
    unparker: UnparkOnDrop,
}

struct UnparkOnDrop(Unparker);

impl Drop for UnparkOnDrop {
    fn drop(&mut self) {
        self.0.unpark();
    }
}

impl MachineLink {
    /// A thread that sleeps takes it up only after [`Self::flush`].
    pub(super) fn push(&mut self, task: Task) {
        // It fails only if that thread has panicked, which stops the node.
        _ = self.tasks.send(task);
        self.has_new_tasks = true;
    }

    pub(super) fn flush(&mut self) {
        if std::mem::take(&mut self.has_new_tasks) {
            self.unparker.0.unpark();
        }
    }
}

impl MachineThread {
    pub fn new(shard: Waker) -> (Self, MachineLink) {
        let (runner, tasks, done) = (bounded(1), unbounded(), unbounded());
        let parker = Parker::new();
        let unparker = UnparkOnDrop(parker.unparker().clone());
        let thread = Self {
            runner: runner.1,
            tasks: tasks.1,
            done: done.0,
            shard,
            parker,
        };
        let link = MachineLink {
            runner: runner.0,
            tasks: tasks.0,
            done: done.1,
            has_new_tasks: false,
            unparker,
        };
        (thread, link)
    }

    /// It may run on the shard's `core`, which has the batch in its cache, or on a spare one.
    pub fn run(self, env: &NodeEnv, core: usize) {
        let mut cores = env.spare_cores();
        cores.set(core);
        if env.placement.is_pinned {
            // If it fails, the thread works as well where it is.
            _ = sched_setaffinity(None, &cores);
        }
        let Ok(mut runner) = self.runner.recv() else {
            return;
        };
        let mut has_worked = false;
        loop {
            let task = match self.tasks.try_recv() {
                Ok(task) => task,
                Err(TryRecvError::Disconnected) => return,
                Err(TryRecvError::Empty) if has_worked || runner.is_untidy() => Task::Tidy,
                Err(TryRecvError::Empty) => {
                    self.parker.park();
                    continue;
                }
            };
            has_worked = !matches!(task, Task::Tidy);
            if let Some(done) = runner.run(task) {
                if let Err(unsent) = self.done.send(done)
                    && let Done::Halted(baton_core::Halt::Failed(failure)) = unsent.0
                {
                    tracing::error!("while the node stops, {failure}");
                }
                self.shard.wake_by_ref();
            }
        }
    }
}

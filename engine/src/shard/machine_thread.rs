//! The thread on which one shard's state machine runs, so that no vote waits for it.

use std::task::Waker;

use baton_core::{Done, Runner, Task};
use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded, unbounded};
use rustix::thread::sched_setaffinity;

use crate::env::NodeEnv;

/// It ends when the shard has dropped its link, and every task is done.
pub(crate) struct MachineThread {
    runner: Receiver<Runner>,
    tasks: Receiver<Task>,
    done: Sender<Done>,
    shard: Waker,
}

/// The shard's end. The replica bounds what is in the queues.
pub(crate) struct MachineLink {
    pub(super) runner: Sender<Runner>,
    pub(super) tasks: Sender<Task>,
    pub(super) done: Receiver<Done>,
}

impl MachineThread {
    pub fn new(shard: Waker) -> (Self, MachineLink) {
        let (runner, tasks, done) = (bounded(1), unbounded(), unbounded());
        let thread = Self {
            runner: runner.1,
            tasks: tasks.1,
            done: done.0,
            shard,
        };
        let link = MachineLink {
            runner: runner.0,
            tasks: tasks.0,
            done: done.1,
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
                Err(TryRecvError::Empty) if has_worked || runner.is_untidy() => Ok(Task::Tidy),
                Err(_) => self.tasks.recv(),
                Ok(task) => Ok(task),
            };
            let Ok(task) = task else { return };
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

//! A glommio executor that runs one task.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use baton_netio::Yielder;
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};

use super::notifier::Notifier;

/// No task waits for its turn here. If the timer ran out before the one task had begun, glommio
/// would park without running it.
const PREEMPT_AFTER: Duration = Duration::from_secs(24 * 3600);

/// Passes in one turn for work that the thread has handed to itself.
const MOST_PASSES: usize = 3;

pub(crate) struct Executor(LocalExecutor);

impl Executor {
    /// An executor on the calling thread, which it pins if given a core.
    pub fn new(core: Option<usize>) -> io::Result<Self> {
        // Locked memory is counted per user, and is 8 MiB by default.
        let inner = LocalExecutorBuilder::new(core.map_or(Placement::Unbound, Placement::Fixed))
            .io_memory(64 << 10)
            .ring_depth(128)
            .preempt_timer(PREEMPT_AFTER)
            .make()?;
        Ok(Self(inner))
    }

    /// Runs a task that waits by itself, and so never lets glommio park.
    pub fn run_blocking<T>(&self, task: impl FnOnce() -> T) -> T {
        self.0.run(async { task() })
    }

    /// Runs the pass that `start` makes whenever `notifier` is notified or I/O is ready,
    /// until it has a result.
    ///
    /// A glommio task that stays runnable keeps the reactor from its sockets.
    /// So this one never wakes itself: it goes on after the reactor's next turn.
    pub fn run<T, E: From<io::Error>, P>(
        &self,
        notifier: &Arc<Notifier>,
        start: impl FnOnce() -> Result<P, E>,
    ) -> Result<T, E>
    where
        P: FnMut(&mut Context<'_>, Instant) -> Result<Pass<T>, E>,
    {
        let _registration = notifier.register();
        self.0.run(async {
            let (mut yielder, mut pass) = (Yielder::new()?, start()?);
            let waker = Waker::from(notifier.clone());
            poll_fn(|task| {
                notifier.begin_turn(task.waker());
                let mut backlog = Backlog::Cleared;
                for _ in 0..MOST_PASSES {
                    notifier.clear();
                    match pass(&mut Context::from_waker(&waker), Instant::now())? {
                        Pass::Done(result) => return Poll::Ready(Ok(result)),
                        Pass::Continue(left) => backlog = left,
                    }
                    if backlog == Backlog::Remains || !notifier.is_notified() {
                        break;
                    }
                }
                if notifier.end_turn() || backlog == Backlog::Remains {
                    yielder.poll_yield(task);
                }
                Poll::Pending
            })
            .await
        })
    }
}

/// How a pass over a thread's work has ended.
pub(crate) enum Pass<T> {
    Continue(Backlog),
    Done(T),
}

/// Whether a pass has stopped early, to let I/O in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backlog {
    Cleared,
    Remains,
}

impl Backlog {
    pub fn remains_if(condition: bool) -> Self {
        if condition {
            Self::Remains
        } else {
            Self::Cleared
        }
    }
}

impl std::ops::BitOrAssign for Backlog {
    fn bitor_assign(&mut self, other: Self) {
        if other == Self::Remains {
            *self = other;
        }
    }
}

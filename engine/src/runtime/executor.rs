//! An executor that runs one task in turns.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use baton_netio::Yielder;
use baton_tuning::Settings;
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};

use super::notifier::Notifier;

/// How often a thread is woken when nothing happens. Its timers have this
/// resolution, and it also frees glommio should that park with work to do.
pub(crate) fn tick(settings: &Settings) -> Duration {
    (settings.election.heartbeat / 2).min(Duration::from_millis(25))
}

/// Passes in one turn for work that the thread has handed to itself.
const MOST_PASSES: usize = 3;

pub(crate) struct Executor(LocalExecutor);

impl Executor {
    /// An executor on the calling thread, which it pins if given a core.
    pub fn new(core: Option<usize>, spin: Duration) -> io::Result<Self> {
        // Locked memory is counted per user, and is 8 MiB by default.
        let inner = LocalExecutorBuilder::new(core.map_or(Placement::Unbound, Placement::Fixed))
            .io_memory(64 << 10)
            .ring_depth(128)
            .spin_before_park(spin)
            .make()?;
        Ok(Self(inner))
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
        P: FnMut(&mut Context<'_>, StartTimes) -> Result<Pass<T>, E>,
    {
        let _registration = notifier.register();
        self.0.run(async {
            let (mut yielder, mut pass) = (Yielder::new()?, start()?);
            let waker = Waker::from(notifier.clone());
            poll_fn(|task| {
                notifier.begin_turn(task.waker());
                let (mut backlog, mut turn) = (Backlog::Cleared, None);
                for _ in 0..MOST_PASSES {
                    notifier.clear();
                    let now = Instant::now();
                    let began = StartTimes {
                        turn: *turn.get_or_insert(now),
                        pass: now,
                    };
                    match pass(&mut Context::from_waker(&waker), began)? {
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

/// When the reactor handed over to the task, and when the task's current pass started.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StartTimes {
    pub turn: Instant,
    pub pass: Instant,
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

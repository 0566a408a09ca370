//! Waiting on glommio's reactor from a task that polls many things, again and again.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use atomic_waker::AtomicWaker;
use glommio::io::{PollState, PollableFd};
use rustix::event::{EventfdFlags, eventfd};

use crate::reactor::Direction;

/// A wait for one descriptor to become ready in one direction.
///
/// glommio stores one more waker each time a pending wait is polled, without bound. So it is
/// polled once, with a waker of our own, and later polls look only at whether that was woken.
pub(crate) struct Readiness {
    direction: Direction,
    registration: Option<PollState>,
    signal: Arc<Signal>,
}

#[derive(Default)]
struct Signal {
    fired: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.fired.store(true, Ordering::Release);
        self.task.wake();
    }
}

impl Readiness {
    pub(crate) fn new(direction: Direction) -> Self {
        Readiness {
            direction,
            registration: None,
            signal: Arc::default(),
        }
    }

    /// Ready once the reactor has reported `fd`, which is never so on a wait's first poll.
    /// Whether that report was good news is for the next system call to find out.
    pub(crate) fn poll(
        &mut self,
        fd: &PollableFd<impl AsRawFd>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        // The reactor runs on this thread, so it cannot fire between this check and `register`.
        if self.signal.fired.load(Ordering::Acquire) {
            self.signal.fired.store(false, Ordering::Relaxed);
            self.registration = None;
            return Poll::Ready(Ok(()));
        }
        self.signal.task.register(cx.waker());
        if self.registration.is_some() {
            return Poll::Pending;
        }
        let waker = Waker::from(self.signal.clone());
        let cx = &mut Context::from_waker(&waker);
        let mut state = PollState::new();
        let result = match self.direction {
            Direction::Read => fd.poll_readable(cx, &mut state),
            Direction::Write => fd.poll_writable(cx, &mut state),
        };
        self.registration = result.is_pending().then_some(state);
        result.map_err(io::Error::from)
    }
}

impl Drop for Readiness {
    fn drop(&mut self) {
        // The reactor holds the signal until the cancellation completes; it need not hold the task.
        self.signal.task.take();
    }
}

/// Has a task woken when a descriptor of its own, such as a ring's, is readable.
pub struct Watch<F: AsRawFd> {
    fd: PollableFd<F>,
    readiness: Readiness,
}

impl<F: AsRawFd> Watch<F> {
    /// # Panics
    ///
    /// Outside a glommio executor.
    pub fn new(fd: F) -> io::Result<Self> {
        Ok(Watch {
            fd: PollableFd::new(fd)?,
            readiness: Readiness::new(Direction::Read),
        })
    }

    /// Has the task woken at the first turn of the reactor at which the descriptor is readable.
    pub fn arm(&mut self, cx: &mut Context<'_>) {
        // The first poll may only use up the previous report.
        while let Poll::Ready(result) = self.readiness.poll(&self.fd, cx) {
            result.expect("a watch is used on the executor that made it");
        }
    }
}

/// Lets a busy task give way to timers and I/O, without sleeping.
///
/// A glommio task that only yields is run again at once, and the reactor gets no turn for 100 ms.
pub struct Yielder {
    always_readable: Watch<OwnedFd>,
}

impl Yielder {
    /// # Panics
    ///
    /// Outside a glommio executor.
    pub fn new() -> io::Result<Self> {
        let fd = eventfd(1, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Yielder {
            always_readable: Watch::new(fd)?,
        })
    }

    /// Has the task woken after the reactor's next turn. The task should then return `Pending`,
    /// and must not wake itself, or the reactor gets no turn.
    pub fn poll_yield(&mut self, cx: &mut Context<'_>) {
        self.always_readable.arm(cx);
    }

    /// The first release's name for [`poll_yield`](Self::poll_yield).
    pub fn poll_breathe(&mut self, cx: &mut Context<'_>) {
        self.poll_yield(cx);
    }
}

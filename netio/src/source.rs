//! Waiting for a socket or a time, on whichever reactor the thread has.

use std::future::poll_fn;
use std::io;
use std::os::fd::RawFd;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use glommio::io::PollableFd;
use mio::Interest;

use crate::reactor::{Direction, Registration, Timer};
use crate::readiness::Readiness;

/// A socket that is being watched. It must be dropped before the socket is.
pub(crate) enum Source {
    Own(Registration),
    Glommio([Readiness; 2], PollableFd<RawFd>),
    /// The kernel would not watch it, so its connection fails at the first wait.
    Refused(Option<io::Error>),
}

impl Source {
    pub fn new(fd: RawFd) -> Self {
        match Registration::if_reactor(fd, Interest::READABLE | Interest::WRITABLE) {
            Some(Ok(registration)) => Self::Own(registration),
            Some(Err(error)) => Self::Refused(Some(error)),
            None => Self::Glommio(
                [Direction::Read, Direction::Write].map(Readiness::new),
                PollableFd::new(fd).expect("wrapping a descriptor registers nothing yet"),
            ),
        }
    }

    /// Ready once the reactor has reported the socket. Whether that was good news is for the next
    /// system call to find out.
    pub fn poll(&mut self, direction: Direction, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self {
            Self::Own(registration) => registration.poll(direction, cx).map(Ok),
            Self::Glommio(waits, fd) => waits[direction as usize].poll(fd, cx),
            Self::Refused(error) => {
                Poll::Ready(Err(error.take().unwrap_or(io::ErrorKind::Other.into())))
            }
        }
    }

    /// Reading has stopped short of draining the socket, and is to go on after the next turn.
    pub fn note_undrained(&self) {
        if let Self::Own(registration) = self {
            registration.repeat();
        }
    }
}

pub(crate) async fn sleep(time: Duration) {
    let Some(mut timer) = Timer::new() else {
        return glommio::timer::sleep(time).await;
    };
    let deadline = Instant::now().checked_add(time);
    poll_fn(|cx| match deadline {
        Some(deadline) if deadline <= Instant::now() => Poll::Ready(()),
        _ => {
            deadline.inspect(|&deadline| timer.wake_by(deadline, cx));
            Poll::Pending
        }
    })
    .await
}

//! Ctrl-C, turned into an error, so that everything is cleaned up as it is after any other.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

const POLL: Duration = Duration::from_millis(20);

static RAISED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// A signal asked this process to end.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted;

/// From now on SIGINT, SIGTERM and SIGHUP make [`check`] fail, and do not end the process.
pub fn install() -> io::Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&RAISED))?;
    }
    Ok(())
}

/// Fails once a signal has come. Every long loop calls it.
pub fn check() -> Result<(), Interrupted> {
    match RAISED.load(Ordering::Relaxed) {
        true => Err(Interrupted),
        false => Ok(()),
    }
}

/// Sleeps, unless a signal comes.
pub fn sleep(time: Duration) -> Result<(), Interrupted> {
    let start = Instant::now();
    loop {
        check()?;
        match time.checked_sub(start.elapsed()) {
            Some(left) if !left.is_zero() => thread::sleep(left.min(POLL)),
            _ => return Ok(()),
        }
    }
}

/// Waits for a future, such as a client's reply, unless a signal comes.
pub fn block_on<T>(future: impl Future<Output = T>) -> Result<T, Interrupted> {
    let (mut future, waker) = (std::pin::pin!(future), unparker());
    loop {
        check()?;
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(value) => return Ok(value),
            Poll::Pending => thread::park_timeout(POLL),
        }
    }
}

/// A waker that unparks this thread.
pub(crate) fn unparker() -> Waker {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    Arc::new(Unpark(thread::current())).into()
}

#[derive(Debug)]
pub enum Probe<T> {
    Ready(T),
    /// Not yet, and why not.
    Pending(String),
}

/// Calls `probe` until it is ready or fails, a signal comes, or `limit` has passed.
/// `what` completes "waiting for".
pub fn wait_for<T>(
    what: &str,
    limit: Duration,
    mut probe: impl FnMut() -> Result<Probe<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        match probe()? {
            Probe::Ready(value) => return Ok(value),
            Probe::Pending(why) if start.elapsed() >= limit => {
                bail!("gave up waiting for {what} after {limit:?}: {why}")
            }
            Probe::Pending(_) => sleep(POLL)?,
        }
    }
}

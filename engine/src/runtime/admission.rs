//! Counting new connections, and handing them to the threads that serve them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Waker;

use crossbeam::channel::{Receiver, Sender, bounded};

/// A queue to another thread, and the way to wake it.
pub(crate) struct ConnectionQueue<T>(Sender<T>, Waker);

impl<T> ConnectionQueue<T> {
    pub fn new(capacity: usize, waker: &Waker) -> (Self, Receiver<T>) {
        let (sender, receiver) = bounded(capacity);
        (Self(sender, waker.clone()), receiver)
    }

    /// If the queue is full, the connection closes, and its caller tries again.
    pub fn push(&self, connection: T) {
        if self.0.try_send(connection).is_ok() {
            self.1.wake_by_ref();
        }
    }
}

/// One of a limited number of connections, given back when dropped.
#[derive(Debug)]
pub(crate) struct Permit(Vec<Arc<AtomicUsize>>);

impl Permit {
    pub fn take(in_use: &Arc<AtomicUsize>, limit: usize) -> Option<Self> {
        let one_more = |count| (count < limit).then_some(count + 1);
        let taken = in_use.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more);
        taken.is_ok().then(|| Self(vec![in_use.clone()]))
    }

    /// One that counts against the limits of both.
    pub fn and(mut self, mut other: Self) -> Self {
        self.0.append(&mut other.0);
        self
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        for in_use in &self.0 {
            in_use.fetch_sub(1, Ordering::Relaxed);
        }
    }
}

//! Values in both directions between two tasks of one thread, neither encoded nor copied.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

/// The end that sends `S` and receives `R`. Dropping it closes the other.
///
/// It has no bound of its own: a session's window limits what is in it.
pub(crate) struct Pipe<S, R> {
    outgoing: Arc<Mutex<Queue<S>>>,
    incoming: Arc<Mutex<Queue<R>>>,
}

struct Queue<T> {
    items: VecDeque<T>,
    receiver: Option<Waker>,
    is_closed: bool,
}

impl<T> Queue<T> {
    fn shared() -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            items: VecDeque::new(),
            receiver: None,
            is_closed: false,
        }))
    }

    fn wake(&mut self) {
        self.receiver.take().into_iter().for_each(Waker::wake);
    }
}

/// The lock lets an end travel in a queue of connections. It is never contended.
fn lock<T>(queue: &Mutex<T>) -> MutexGuard<'_, T> {
    queue.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<S, R> Pipe<S, R> {
    #[cfg_attr(
        not(feature = "server"),
        expect(dead_code, reason = "only a front end makes one")
    )]
    pub fn pair() -> (Self, Pipe<R, S>) {
        let (outgoing, incoming) = (Queue::shared(), Queue::shared());
        let other = Pipe {
            outgoing: incoming.clone(),
            incoming: outgoing.clone(),
        };
        (Self { outgoing, incoming }, other)
    }

    pub fn send(&self, item: S) {
        let mut queue = lock(&self.outgoing);
        queue.items.push_back(item);
        queue.wake();
    }

    /// `None` once the other end is gone.
    pub fn poll_recv(&self, cx: &mut Context<'_>) -> Poll<Option<R>> {
        let mut queue = lock(&self.incoming);
        let item = queue.items.pop_front();
        if item.is_some() || queue.is_closed {
            return Poll::Ready(item);
        }
        queue.receiver.get_or_insert_with(|| cx.waker().clone());
        Poll::Pending
    }
}

impl<S, R> Drop for Pipe<S, R> {
    fn drop(&mut self) {
        let mut queue = lock(&self.outgoing);
        queue.is_closed = true;
        queue.wake();
    }
}

//! A bounded queue from one thread to another, on which neither ever waits.
//!
//! `ArrayQueue` spins while the other side is preempted in mid-operation, and
//! the other side may have a low priority. So each side touches only the cells
//! that a count, published after the other's operation, says are its own.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam::queue::ArrayQueue;

use super::notifier::Notifier;

const CAPACITY: usize = 64;

struct Shared<T> {
    queue: ArrayQueue<T>,
    /// Raised after a push, and lowered after a pop.
    count: AtomicUsize,
}

pub(crate) struct Sender<T> {
    shared: Arc<Shared<T>>,
    receiver: Arc<Notifier>,
    /// What did not fit. The sender bounds it, by taking on no new work meanwhile.
    held_back: VecDeque<T>,
}

pub(crate) struct Receiver<T> {
    shared: Arc<Shared<T>>,
}

/// A queue that notifies `receiver` for each item.
pub(crate) fn channel<T>(receiver: &Arc<Notifier>) -> (Sender<T>, Receiver<T>) {
    let shared = Arc::new(Shared {
        queue: ArrayQueue::new(CAPACITY),
        count: AtomicUsize::new(0),
    });
    let sender = Sender {
        shared: shared.clone(),
        receiver: receiver.clone(),
        held_back: VecDeque::new(),
    };
    (sender, Receiver { shared })
}

impl<T> Sender<T> {
    pub fn send(&mut self, item: T) {
        self.held_back.push_back(item);
        self.flush();
    }

    /// Passes on what was held back, as far as there is room.
    pub fn flush(&mut self) {
        while !self.held_back.is_empty()
            && self.shared.count.load(SeqCst) < CAPACITY
            && let Some(item) = self.held_back.pop_front()
        {
            assert!(
                self.shared.queue.push(item).is_ok(),
                "the count promised room"
            );
            self.shared.count.fetch_add(1, SeqCst);
            self.receiver.notify();
        }
    }

    pub fn is_full(&self) -> bool {
        !self.held_back.is_empty()
    }
}

impl<T> Receiver<T> {
    pub fn recv(&mut self) -> Option<T> {
        if self.shared.count.load(SeqCst) == 0 {
            return None;
        }
        let item = self.shared.queue.pop();
        self.shared.count.fetch_sub(1, SeqCst);
        item
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_cross_threads_in_order_however_many_were_held_back() {
        let (mut sender, mut receiver) = channel(&Arc::default());
        (0..10 * CAPACITY).for_each(|item| sender.send(item));
        assert!(sender.is_full());
        let flusher = std::thread::spawn(move || {
            while sender.is_full() {
                sender.flush();
                std::thread::yield_now();
            }
        });
        let received = std::iter::repeat_with(|| receiver.recv()).flatten();
        assert!(received.take(10 * CAPACITY).eq(0..10 * CAPACITY));
        flusher.join().unwrap();
    }
}

//! A bounded queue from one thread to another, on which neither ever waits,
//! locks or spins: the other side may have a low priority.

use std::collections::VecDeque;
use std::task::Waker;

use rtrb::{Consumer, Producer, RingBuffer};

const CAPACITY: usize = 64;

pub(crate) struct Sender<T> {
    queue: Producer<T>,
    receiver: Waker,
    /// What did not fit. The sender bounds it, by taking on no new work meanwhile.
    held_back: VecDeque<T>,
}

pub(crate) struct Receiver<T>(Consumer<T>);

/// A queue that wakes `receiver` for each item.
pub(crate) fn channel<T>(receiver: &Waker) -> (Sender<T>, Receiver<T>) {
    let (queue, consumer) = RingBuffer::new(CAPACITY);
    let sender = Sender {
        queue,
        receiver: receiver.clone(),
        held_back: VecDeque::new(),
    };
    (sender, Receiver(consumer))
}

impl<T> Sender<T> {
    pub fn send(&mut self, item: T) {
        self.held_back.push_back(item);
        self.flush();
    }

    /// Passes on what was held back, as far as there is room.
    pub fn flush(&mut self) {
        while !self.queue.is_full()
            && let Some(item) = self.held_back.pop_front()
        {
            self.queue.push(item).expect("only this side takes room");
            self.receiver.wake_by_ref();
        }
    }

    pub fn is_full(&self) -> bool {
        !self.held_back.is_empty()
    }
}

impl<T> Receiver<T> {
    pub fn recv(&mut self) -> Option<T> {
        self.0.pop().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_cross_threads_in_order_however_many_were_held_back() {
        let (mut sender, mut receiver) = channel(Waker::noop());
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

//! Frames between two tasks of one process, on the same core or on two.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll};

use atomic_waker::AtomicWaker;
use crossbeam::queue::ArrayQueue;

use crate::{Error, Frame, FrameQueue, Limits};

/// The most frames in transit in one direction.
const CHANNEL_FRAMES: usize = 1024;

/// One end of [`Connection::pair`](crate::Connection::pair). Dropping it closes the other end.
pub struct PipeEnd {
    incoming: Arc<Channel>,
    outgoing: Arc<Channel>,
    limits: Limits,
}

/// One direction, with one sender and one receiver.
struct Channel {
    frames: ArrayQueue<Frame>,
    /// Raised after a push and lowered after a pop. `ArrayQueue` spins while the other side is
    /// preempted in mid-operation, so each side touches only the places that this count gives it.
    count: AtomicUsize,
    bytes: AtomicUsize,
    closed: AtomicBool,
    receiver: AtomicWaker,
    sender: AtomicWaker,
}

impl PipeEnd {
    pub(crate) fn pair(limits: Limits) -> (PipeEnd, PipeEnd) {
        let (there, back) = (Arc::new(Channel::new()), Arc::new(Channel::new()));
        let end = |incoming, outgoing| PipeEnd {
            incoming,
            outgoing,
            limits,
        };
        (end(back.clone(), there.clone()), end(there, back))
    }

    pub(crate) fn limits(&self) -> Limits {
        self.limits
    }

    pub(crate) fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Result<Frame, Error>> {
        let channel = &*self.incoming;
        if channel.count.load(Acquire) == 0 {
            channel.receiver.register(cx.waker());
        }
        // Read before the count, so that frames flushed before the close are still delivered.
        let closed = channel.closed.load(Acquire);
        let limit = self.limits.frame_bytes;
        match channel.pop() {
            Some(frame) if frame.len() > limit => {
                let bytes = frame.len();
                Poll::Ready(Err(Error::FrameTooLarge { bytes, limit }))
            }
            Some(frame) => Poll::Ready(Ok(frame)),
            None if closed => Poll::Ready(Err(Error::Closed)),
            None => Poll::Pending,
        }
    }

    pub(crate) fn poll_flush(
        &mut self,
        queue: &mut FrameQueue,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Error>> {
        let channel = &*self.outgoing;
        channel.take_from(queue, self.limits.queue_bytes);
        if !queue.is_empty() {
            // Register, then look again: the receiver may have made room in between.
            channel.sender.register(cx.waker());
            channel.take_from(queue, self.limits.queue_bytes);
        }
        if channel.closed.load(Acquire) {
            Poll::Ready(Err(Error::Closed))
        } else if queue.is_empty() {
            Poll::Ready(Ok(()))
        } else {
            Poll::Pending
        }
    }
}

impl Drop for PipeEnd {
    fn drop(&mut self) {
        self.incoming.closed.store(true, Release);
        self.outgoing.closed.store(true, Release);
        // A waker left behind would keep this end's task allocated.
        self.incoming.receiver.take();
        self.outgoing.sender.take();
        self.incoming.sender.wake();
        self.outgoing.receiver.wake();
    }
}

impl Channel {
    fn new() -> Self {
        Channel {
            frames: ArrayQueue::new(CHANNEL_FRAMES),
            count: AtomicUsize::new(0),
            bytes: AtomicUsize::new(0),
            closed: AtomicBool::new(false),
            receiver: AtomicWaker::new(),
            sender: AtomicWaker::new(),
        }
    }

    fn take_from(&self, queue: &mut FrameQueue, limit_bytes: usize) {
        let queued = queue.bytes();
        while let Some(frame) = queue.pop_if(|frame| self.has_room(frame, limit_bytes)) {
            self.bytes.fetch_add(frame.cost(), AcqRel);
            self.frames.push(frame).expect("the count showed room");
            self.count.fetch_add(1, AcqRel);
        }
        if queue.bytes() < queued {
            self.receiver.wake();
        }
    }

    fn has_room(&self, frame: &Frame, limit_bytes: usize) -> bool {
        match self.count.load(Acquire) {
            0 => true,
            CHANNEL_FRAMES => false,
            _ => self.bytes.load(Acquire) + frame.cost() <= limit_bytes,
        }
    }

    fn pop(&self) -> Option<Frame> {
        if self.count.load(Acquire) == 0 {
            return None;
        }
        let frame = self.frames.pop().expect("the count showed a frame");
        self.bytes.fetch_sub(frame.cost(), AcqRel);
        self.count.fetch_sub(1, AcqRel);
        self.sender.wake();
        Some(frame)
    }
}

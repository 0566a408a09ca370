//! A stream of frames in both directions, polled from a glommio task.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::task::{Context, Poll, ready};

use crate::socket::Socket;
use crate::{Error, Frame, FrameQueue, FrameReader, Levels, Limits, PipeEnd, QueueFull, Stream};

/// A connection over TCP, or within the process.
///
/// Polling an idle connection makes no system call, so one task can drive thousands. Dropping
/// it closes it at once, and discards what was not flushed.
pub struct Connection {
    transport: Transport,
    queue: FrameQueue,
    /// Whether any byte has arrived since `take_heard`.
    heard: bool,
}

enum Transport {
    Tcp(Socket, FrameReader),
    Pipe(PipeEnd),
}

impl Connection {
    /// Takes over a stream whose handshake is done.
    ///
    /// # Panics
    ///
    /// Outside a glommio executor.
    pub fn adopt(stream: impl Into<Stream>, limits: Limits) -> Connection {
        let stream = stream.into();
        // One blocking read would stop every task on the core.
        let nonblocking = stream.get_ref().set_nonblocking(true);
        nonblocking.expect("any open socket can be made nonblocking");
        Connection::over(Socket::new(stream), limits)
    }

    /// The two ends of an in-process connection, which passes frames without copying them.
    ///
    /// Each becomes a `Connection` through `From`, on any thread. In each direction, up to
    /// `queue_bytes` may be in transit besides what is queued, as in a socket's buffer.
    pub fn pair(limits: Limits) -> (PipeEnd, PipeEnd) {
        PipeEnd::pair(limits)
    }

    pub(crate) fn over(socket: Socket, limits: Limits) -> Connection {
        let reader = FrameReader::new(limits.frame_bytes);
        Connection::new(Transport::Tcp(socket, reader), limits)
    }

    fn new(transport: Transport, limits: Limits) -> Connection {
        Connection {
            transport,
            queue: FrameQueue::new(limits.queue_bytes),
            heard: false,
        }
    }

    /// The next frame, or [`Error::Closed`] at the end. After any error, drop the connection.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Result<Frame, Error>> {
        let (socket, reader) = match &mut self.transport {
            Transport::Tcp(socket, reader) => (socket, reader),
            Transport::Pipe(end) => return end.poll_recv(cx),
        };
        loop {
            if let Some(frame) = reader.next()? {
                return Poll::Ready(Ok(frame));
            }
            if ready!(socket.poll_read(cx, |socket| socket.fill(reader)))? == 0 {
                return Poll::Ready(Err(Error::Closed));
            }
            self.heard = true;
        }
    }

    /// Queues `frame` for the next [`poll_flush`](Self::poll_flush).
    pub fn send(&mut self, frame: Frame) -> Result<(), QueueFull> {
        self.queue.push(frame)
    }

    /// Writes all that is queued, in one vectored write if the socket has room. If it is
    /// `Pending`, the task is woken when there is room, and should call it again.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let queue = &mut self.queue;
        match &mut self.transport {
            Transport::Pipe(_) if queue.is_empty() => Poll::Ready(Ok(())),
            Transport::Tcp(socket, _) if queue.is_empty() && !socket.stream.has_unsent() => {
                Poll::Ready(Ok(()))
            }
            Transport::Pipe(end) => end.poll_flush(queue, cx),
            Transport::Tcp(socket, _) => {
                ready!(socket.poll_write(cx, |stream| queue.write_to(stream)))?;
                Poll::Ready(Ok(()))
            }
        }
    }

    /// What waits to be flushed, as counted against `queue_bytes`.
    pub fn queued_bytes(&self) -> usize {
        self.queue.bytes()
    }

    /// The other side's address, for messages; `None` within the process or once it is gone.
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        match &self.transport {
            Transport::Tcp(socket, _) => socket.tcp().peer_addr().ok(),
            Transport::Pipe(_) => None,
        }
    }

    /// The levels that the other side said in the handshake. A pipe has had none.
    pub fn peer_levels(&self) -> Levels {
        match &self.transport {
            Transport::Tcp(socket, _) => socket.stream.peer_levels(),
            Transport::Pipe(_) => Levels::FIRST,
        }
    }

    pub(crate) fn socket(&self) -> Option<BorrowedFd<'_>> {
        match &self.transport {
            Transport::Tcp(socket, _) => Some(socket.tcp().as_fd()),
            Transport::Pipe(_) => None,
        }
    }

    pub(crate) fn take_heard(&mut self) -> bool {
        std::mem::take(&mut self.heard)
    }

    pub(crate) fn assume_readable(&mut self) {
        if let Transport::Tcp(socket, _) = &mut self.transport {
            socket.assume_readable();
        }
    }
}

impl From<PipeEnd> for Connection {
    fn from(end: PipeEnd) -> Connection {
        let limits = end.limits();
        Connection::new(Transport::Pipe(end), limits)
    }
}

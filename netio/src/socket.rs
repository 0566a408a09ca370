//! A TCP socket on a glommio executor, which makes a system call only when it may succeed.

use std::borrow::Borrow;
use std::io::{self, IoSlice, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::task::{Context, Poll, ready};

use glommio::io::PollableFd;
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};

use crate::readiness::{Direction, Readiness};
use crate::tls::Session;
use crate::{Levels, Stream};

/// How much is read between two turns of the reactor, so that one fast sender cannot hold a task.
const BURST_BYTES: usize = 512 << 10;

pub(crate) struct Socket {
    fd: PollableFd<TcpStream>,
    tls: Option<Box<Session>>,
    pub(crate) peer_levels: Levels,
    readable: Readiness,
    writable: Readiness,
    /// How much may be read before asking the reactor again; 0 once the socket is drained.
    read_credit: usize,
    write_blocked: bool,
}

impl Socket {
    /// `stream` must be nonblocking.
    pub(crate) fn new(stream: Stream) -> Self {
        Socket {
            fd: PollableFd::new(stream.socket)
                .expect("wrapping a descriptor registers nothing yet"),
            tls: stream.tls,
            peer_levels: stream.peer_levels,
            readable: Readiness::new(Direction::Read),
            writable: Readiness::new(Direction::Write),
            read_credit: BURST_BYTES,
            write_blocked: false,
        }
    }

    pub(crate) fn stream(&self) -> &TcpStream {
        self.fd.get_ref()
    }

    /// Whether TLS holds bytes that were written, and wait for a flush.
    pub(crate) fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.has_unsent())
    }

    /// Makes the next read look at the socket, whatever the reactor has reported.
    pub(crate) fn assume_readable(&mut self) {
        self.read_credit = BURST_BYTES;
    }

    fn poll_writable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writable.poll(&self.fd, cx)
    }

    /// Runs `read` when there may be something to read, until it does not block.
    pub(crate) fn poll_read<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut read: impl FnMut(&mut Self) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            // The reactor knows nothing of what TLS has taken from the socket already.
            if self.read_credit == 0 && !self.tls.as_ref().is_some_and(|tls| tls.has_buffered()) {
                ready!(self.readable.poll(&self.fd, cx))?;
                self.assume_readable();
            }
            match read(self) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.read_credit = 0,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return Poll::Ready(result),
            }
        }
    }

    /// Runs `write` when there may be room, until it does not block.
    pub(crate) fn poll_write<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut write: impl FnMut(&mut Self) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            if self.write_blocked {
                ready!(self.poll_writable(cx))?;
                self.write_blocked = false;
            }
            match write(self) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.write_blocked = true;
                }
                result => return Poll::Ready(result),
            }
        }
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = match &mut self.tls {
            None => self.fd.get_ref().read(buffer)?,
            Some(tls) if self.read_credit == 0 => tls.read(&mut Spent, buffer)?,
            Some(tls) => tls.read(&mut Raw(self.fd.get_ref()), buffer)?,
        };
        // A short read drained the socket: another would only report `WouldBlock`.
        let drained = 0 < count && count < buffer.len();
        let spent = if drained { BURST_BYTES } else { count };
        self.read_credit = self.read_credit.saturating_sub(spent);
        Ok(count)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut raw = Raw(self.fd.get_ref());
        match &mut self.tls {
            None => raw.write(bytes),
            Some(tls) => tls.write(&mut raw, &[IoSlice::new(bytes)]),
        }
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut raw = Raw(self.fd.get_ref());
        match &mut self.tls {
            None => raw.write_vectored(slices),
            Some(tls) => tls.write(&mut raw, slices),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        let tls = self.tls.as_mut();
        tls.map_or(Ok(()), |tls| tls.flush(&mut Raw(self.fd.get_ref())))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // A poll in the ring keeps the socket open past `close`, until the reactor cancels it.
        // This fails only if the connection is gone already.
        let _ = self.stream().shutdown(Shutdown::Both);
    }
}

/// A socket whose writes raise no SIGPIPE, as std's `writev` does unless the process ignores it.
pub(crate) struct Raw<S>(pub S);

impl<S: Borrow<TcpStream>> Read for Raw<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.borrow().read(buffer)
    }
}

impl<S: Borrow<TcpStream>> Write for Raw<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::net::send(
            self.0.borrow(),
            bytes,
            SendFlags::NOSIGNAL,
        )?)
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let control = &mut SendAncillaryBuffer::default();
        Ok(sendmsg(
            self.0.borrow(),
            slices,
            control,
            SendFlags::NOSIGNAL,
        )?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Stands in for a socket that has had its share until the reactor's next turn.
struct Spent;

impl Read for Spent {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::ErrorKind::WouldBlock.into())
    }
}

impl Write for Spent {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        Err(io::ErrorKind::WouldBlock.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

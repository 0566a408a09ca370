//! A TCP socket on a reactor, which makes a system call only when it may succeed.

use std::io::{self, IoSlice, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll, ready};

use crate::internal::Raw;
use crate::reactor::Direction;
use crate::source::Source;
use crate::{FrameReader, Stream};

/// How much is read between two turns of the reactor, so that one fast sender cannot hold a task.
const BURST_BYTES: usize = 512 << 10;

pub(crate) struct Socket {
    source: Source,
    /// Frames are read through the `Socket`, which counts the credit.
    pub(crate) stream: Stream<Descriptor>,
    /// How much may be read before asking the reactor again; 0 once the socket is drained.
    read_credit: usize,
    write_blocked: bool,
}

impl Socket {
    /// `stream` must be nonblocking.
    pub(crate) fn new(stream: Stream) -> Self {
        Socket {
            source: Source::new(stream.get_ref().as_raw_fd()),
            stream: stream.map(|tcp| Descriptor {
                tcp,
                is_paused: false,
            }),
            read_credit: BURST_BYTES,
            write_blocked: false,
        }
    }

    pub(crate) fn tcp(&self) -> &TcpStream {
        &self.stream.get_ref().tcp
    }

    /// Makes the next read look at the socket, whatever the reactor has reported.
    pub(crate) fn assume_readable(&mut self) {
        self.read_credit = BURST_BYTES;
    }

    /// Runs `read` when there may be something to read, until it does not block.
    pub(crate) fn poll_read<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut read: impl FnMut(&mut Self) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            // The reactor knows nothing of what TLS has taken from the socket already.
            if self.read_credit == 0 && !self.stream.has_buffered() {
                ready!(self.source.poll(Direction::Read, cx))?;
                self.assume_readable();
            }
            match read(self) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.read_credit = 0,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return Poll::Ready(result),
            }
        }
    }

    /// Reads once, within [`Self::poll_read`].
    pub(crate) fn fill(&mut self, reader: &mut FrameReader) -> io::Result<usize> {
        if self.stream.has_tls() {
            return reader.fill(self);
        }
        let count = reader.fill_from_socket(self.tcp())?;
        self.on_read(count, reader.has_room());
        Ok(count)
    }

    fn on_read(&mut self, count: usize, is_short: bool) {
        // A short read drained the socket: another would only report `WouldBlock`.
        let drained = count > 0 && is_short;
        let spent = if drained { BURST_BYTES } else { count };
        if !drained && (1..=spent).contains(&self.read_credit) {
            self.source.note_undrained();
        }
        self.read_credit = self.read_credit.saturating_sub(spent);
    }

    /// Runs `write` when there may be room, until it does not block.
    pub(crate) fn poll_write<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut write: impl FnMut(&mut Stream<Descriptor>) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            if self.write_blocked {
                ready!(self.source.poll(Direction::Write, cx))?;
                self.write_blocked = false;
            }
            match write(&mut self.stream) {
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
        // Without credit, only what TLS has buffered may be read.
        self.stream.get_mut().is_paused = self.read_credit == 0;
        let count = self.stream.read(buffer)?;
        self.on_read(count, count < buffer.len());
        Ok(count)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // A poll in the ring keeps the socket open past `close`, until the reactor cancels it.
        // This fails only if the connection is gone already.
        let _ = self.tcp().shutdown(Shutdown::Both);
    }
}

/// The socket below TLS.
pub(crate) struct Descriptor {
    tcp: TcpStream,
    /// Whether it has had its share of reading until the reactor's next turn.
    is_paused: bool,
}

impl Read for Descriptor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_paused {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        self.tcp.read(buffer)
    }
}

impl Write for Descriptor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Raw(&self.tcp).write(bytes)
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        Raw(&self.tcp).write_vectored(slices)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

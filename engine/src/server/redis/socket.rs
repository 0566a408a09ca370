//! A client's socket. All of a connection's bytes pass through here.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use baton_netio::Stream;
use mio::event::Event;
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use rustix::net::sockopt::set_socket_linger;

use super::liveness::Liveness;

/// Makes a system call only when it may succeed.
pub(super) struct Socket {
    stream: Stream<TcpStream>,
    is_encrypted: bool,
    readable: bool,
    writable: bool,
    /// The client has hung up, and no further event will say so.
    ending: bool,
    liveness: Liveness,
}

impl Socket {
    pub fn new(
        mut stream: Stream<TcpStream>,
        is_encrypted: bool,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        registry.register(
            stream.get_mut(),
            token,
            Interest::READABLE | Interest::WRITABLE,
        )?;
        Ok(Self {
            stream,
            is_encrypted,
            readable: true,
            writable: true,
            ending: false,
            liveness: Liveness::new(Instant::now()),
        })
    }

    /// Undoes [`Self::new`].
    pub fn into_stream(mut self, registry: &Registry) -> io::Result<Stream<TcpStream>> {
        registry.deregister(self.stream.get_mut())?;
        Ok(self.stream)
    }

    pub fn handle_event(&mut self, event: &Event) {
        self.ending |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.ending;
        self.writable |= event.is_writable() || self.ending;
    }

    pub fn is_readable(&self) -> bool {
        self.readable
    }

    /// Reads once. `None` means nothing for now, and 0 the end.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let count = unless_blocked(|| self.stream.read(buffer))?;
        // A short read has drained the socket.
        self.readable = count.is_some_and(|count| count == buffer.len() || self.ending);
        Ok(count)
    }

    /// Makes the next write ask the kernel, which gives no event until much of its buffer is free.
    pub fn assume_writable(&mut self) {
        self.writable = true;
    }

    /// Writes once, and returns how much. After a short write, an event will come.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.is_encrypted {
            true => self.write_encrypted(bytes),
            false => self.write_plain(bytes),
        }
    }

    fn write_plain(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.writable || bytes.is_empty() {
            return Ok(0);
        }
        let count = unless_blocked(|| self.stream.write(bytes))?.unwrap_or(0);
        self.writable = count == bytes.len();
        Ok(count)
    }

    /// TLS takes a little at a time, so only a write that blocks shows that the socket is full.
    fn write_encrypted(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut written = 0;
        while self.writable && written < bytes.len() {
            let count = unless_blocked(|| self.stream.write(&bytes[written..]))?.unwrap_or(0);
            self.writable = count > 0;
            written += count;
        }
        if self.writable && self.has_unsent() {
            self.writable = unless_blocked(|| self.stream.flush().map(|()| 0))?.is_some();
        }
        Ok(written)
    }

    /// Whether TLS still holds bytes that were written. A write of nothing moves them on.
    pub fn has_unsent(&self) -> bool {
        self.stream.has_unsent()
    }

    /// Whether the client's host has stopped answering. If so, closing drops what is unsent.
    pub fn has_vanished(&mut self, now: Instant) -> bool {
        let has_vanished = self.liveness.has_vanished(self.stream.get_ref(), now);
        if has_vanished {
            tracing::debug!("closing a Redis client whose host does not answer");
            // If it fails, the kernel only goes on resending for a while.
            _ = set_socket_linger(self.stream.get_ref(), Some(Duration::ZERO));
        }
        has_vanished
    }

    /// Tells the client that no more will be written.
    pub fn finish(&mut self) -> io::Result<()> {
        self.stream.get_ref().shutdown(Shutdown::Write)
    }
}

fn unless_blocked(mut call: impl FnMut() -> io::Result<usize>) -> io::Result<Option<usize>> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            result => return result.map(Some),
        }
    }
}

//! A client's socket. All of a connection's bytes pass through here.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;

use baton_netio::Stream;
use mio::event::Event;
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use rustix::net::sockopt::set_tcp_user_timeout;

/// Replies of this size, with no request between them, may fill a client's receive buffer.
const LARGE_REPLY_BYTES: usize = 32 << 10;

/// Makes a system call only when it may succeed.
pub(super) struct Socket {
    stream: Stream<TcpStream>,
    is_encrypted: bool,
    readable: bool,
    writable: bool,
    /// The client has hung up, and no further event will say so.
    ending: bool,
    /// What was written since the last request, unless the client has ever been sent a large reply.
    reply_bytes: Option<usize>,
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
            reply_bytes: Some(0),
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
        self.reply_bytes = self.reply_bytes.map(|_| 0);
        Ok(count)
    }

    /// Makes the next write ask the kernel, which gives no event until much of its buffer is free.
    pub fn assume_writable(&mut self) {
        self.writable = true;
    }

    /// Writes once, and returns how much. After a short write, an event will come.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = match self.is_encrypted {
            true => self.write_encrypted(bytes)?,
            false => self.write_plain(bytes)?,
        };
        let is_large = |total: &mut usize| {
            *total += written;
            *total >= LARGE_REPLY_BYTES || !self.writable
        };
        if self.reply_bytes.take_if(is_large).is_some() {
            // The timeout that finds a vanished host would also end a client that pauses its reading.
            set_tcp_user_timeout(self.stream.get_ref(), 0)?;
        }
        Ok(written)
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

#[cfg(test)]
mod tests {
    use baton_netio::internal::end_when_unacknowledged;
    use rustix::net::sockopt::tcp_user_timeout;

    use super::*;

    #[test]
    fn a_client_that_is_sent_a_large_reply_may_take_any_time_to_read_it() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let tcp = TcpStream::from_std(listener.accept().unwrap().0);
        end_when_unacknowledged(&tcp).unwrap();
        let poll = mio::Poll::new().unwrap();
        let mut socket = Socket::new(tcp.into(), false, poll.registry(), Token(0)).unwrap();
        let mut reply = |halves: usize| {
            client.write_all(b"?").unwrap();
            assert_eq!(socket.read(&mut [0]).unwrap(), Some(1));
            for _ in 0..halves {
                let mut half = [0; LARGE_REPLY_BYTES / 2];
                assert_eq!(socket.write(&half).unwrap(), half.len());
                client.read_exact(&mut half).unwrap();
            }
            tcp_user_timeout(socket.stream.get_ref()).unwrap()
        };
        assert_eq!([1, 1, 2, 1].map(&mut reply), [25_000, 25_000, 0, 0]);
    }
}

//! A byte stream, with or without TLS.

use std::fmt;
use std::io::{self, IoSlice, Read, Write};
use std::net::TcpStream;

use crate::Levels;
use crate::tls_session::Session;

/// A socket, with its TLS session if it has one. `From` wraps a plain socket, which then costs a
/// branch per call; [`TlsServer::accept`](crate::TlsServer::accept) wraps one in TLS.
///
/// It reads and writes as its socket does, blocking or not, and a short read still means that
/// nothing more has arrived. TLS adds two duties:
///
/// - After a read that fills its buffer, read again without waiting for the socket.
/// - While [`has_unsent`](Self::has_unsent), call `flush` whenever the socket has room.
///
/// To fill its buffer, a TLS read may ask the socket for more while it holds bytes. So on a socket
/// that blocks, ask for no more than is due, or use a [`BlockingConnection`](crate::BlockingConnection).
pub struct Stream<S = TcpStream> {
    pub(crate) socket: S,
    pub(crate) tls: Option<Box<Session>>,
    pub(crate) peer_levels: Levels,
}

impl<S> Stream<S> {
    pub(crate) fn with_tls(self, session: Box<Session>) -> Self {
        let tls = Some(session);
        Stream { tls, ..self }
    }

    /// The socket.
    pub fn get_ref(&self) -> &S {
        &self.socket
    }

    /// The socket, to register it. Reading or writing it would break the TLS session.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.socket
    }

    /// The same session over another wrapping of the same socket.
    pub fn map<T>(self, wrap: impl FnOnce(S) -> T) -> Stream<T> {
        Stream {
            socket: wrap(self.socket),
            tls: self.tls,
            peer_levels: self.peer_levels,
        }
    }

    /// The levels that the other side said in the handshake.
    pub fn peer_levels(&self) -> Levels {
        self.peer_levels
    }

    /// Whether the socket's bytes differ from the stream's.
    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Whether a read may bring bytes though the socket has none.
    pub fn has_buffered(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.has_buffered())
    }

    /// Whether some bytes wait for a `flush`.
    pub fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.has_unsent())
    }
}

impl<S: Read + Write> Stream<S> {
    /// Runs the TLS handshake, if there is one, to its end or until the socket would block.
    pub fn shake_hands(&mut self) -> io::Result<()> {
        (self.tls.as_mut()).map_or(Ok(()), |tls| tls.shake_hands(&mut self.socket))
    }
}

impl<S> From<S> for Stream<S> {
    fn from(socket: S) -> Self {
        Stream {
            socket,
            tls: None,
            peer_levels: Levels::FIRST,
        }
    }
}

impl<S: Read + Write> Read for Stream<S> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.read(buffer),
            Some(tls) => tls.read(&mut self.socket, buffer),
        }
    }
}

impl<S: Write> Write for Stream<S> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.write(bytes),
            Some(tls) => tls.write(&mut self.socket, &[IoSlice::new(bytes)]),
        }
    }

    #[inline]
    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.write_vectored(slices),
            Some(tls) => tls.write(&mut self.socket, slices),
        }
    }

    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        if let Some(tls) = &mut self.tls {
            tls.flush(&mut self.socket)?;
        }
        self.socket.flush()
    }
}

impl<S: fmt::Debug> fmt::Debug for Stream<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream")
            .field("socket", &self.socket)
            .field("tls", &self.tls.is_some())
            .finish()
    }
}

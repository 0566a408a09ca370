//! The listening side of one handshake.

use std::io;
use std::net::SocketAddr;
use std::time::Instant;

use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

use crate::handshake::Answering;
use crate::tcp::end_when_unacknowledged;
use crate::{Error, Hello, Levels, Refusal, Stream, Welcome};

/// A connection whose handshake succeeded.
#[derive(Debug)]
pub struct Accepted {
    /// What the caller asked for.
    pub hello: Hello,
    /// Nonblocking and without Nagle's delay. It has been answered, and read no further than the
    /// handshake.
    pub stream: Stream,
}

/// A connection whose handshake is under way.
pub(super) struct Incoming {
    pub(super) from: SocketAddr,
    pub(super) since: Instant,
    stream: Stream<TcpStream>,
    handshake: Answering,
}

impl Incoming {
    pub(super) fn new(
        mut stream: TcpStream,
        from: SocketAddr,
        since: Instant,
        handshake: Answering,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Incoming> {
        stream.set_nodelay(true)?;
        registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE)?;
        Ok(Incoming {
            from,
            since,
            stream: stream.into(),
            handshake,
        })
    }

    /// The `Hello`, once its sender has been authenticated. `None` if more is needed.
    pub(super) fn read_hello(&mut self) -> Result<Option<Hello>, Error> {
        self.handshake.advance(&mut self.stream)
    }

    /// Answers the outcome of `read_hello`. Garbage gets no answer.
    pub(super) fn answer(
        mut self,
        hello: Result<Hello, Error>,
        admit: impl FnOnce(&Hello, Levels) -> Result<Welcome, Refusal>,
        registry: &Registry,
    ) -> Result<Accepted, Error> {
        let hello = match hello {
            Err(Error::Refused(refusal)) => return Err(self.refuse(refusal)),
            other => other?,
        };
        registry.deregister(self.stream.get_mut())?;
        end_when_unacknowledged(self.stream.get_ref())?;
        let welcome =
            admit(&hello, self.stream.peer_levels()).map_err(|refusal| self.refuse(refusal))?;
        self.handshake.answer(&mut self.stream, &Ok(welcome))?;
        let stream = self.stream.map(Into::into);
        Ok(Accepted { hello, stream })
    }

    fn refuse(&mut self, refusal: Refusal) -> Error {
        // The refusal is what is worth reporting, whether or not the caller stayed to hear it.
        let _ = self
            .handshake
            .answer(&mut self.stream, &Err(refusal.clone()));
        Error::Refused(refusal)
    }
}

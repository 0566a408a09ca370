//! One non-blocking connection to a shard of a node.

use std::io::{self, ErrorKind, Read};
use std::net::SocketAddr;
use std::vec;

use baton_core::Level;
use baton_core::protocol::{MAX_RESPONSE_BYTES, Request, Response};
use baton_transport::{
    Dialing, Error, FrameQueue, FrameReader, Refusal, Service, Stream, decode, encode,
};
use baton_tuning::{NodeId, ShardId};
use mio::event::Event;
use mio::net::TcpStream;
use mio::{Interest, Token};

use crate::network::Network;
use crate::session::Failure;

/// With this much unwritten, a connection asks for no more requests.
const FULL_BYTES: usize = 256 << 10;

pub(crate) struct Connection {
    node: NodeId,
    token: Token,
    /// The addresses that are left to try; `None` until they are known.
    addresses: Option<vec::IntoIter<SocketAddr>>,
    socket: Option<Socket>,
    /// `None` once the node has welcomed us.
    handshake: Option<Box<Dialing>>,
    reader: FrameReader,
    queue: FrameQueue,
}

impl Connection {
    /// Does no I/O: [`Self::receive`] dials.
    pub fn new(
        network: &Network,
        token: Token,
        node: NodeId,
        service: Service,
        shard: ShardId,
    ) -> Result<Self, Error> {
        Ok(Self {
            node,
            token,
            addresses: None,
            socket: None,
            handshake: Some(Box::new(network.handshake(node, service, shard)?)),
            reader: FrameReader::new(MAX_RESPONSE_BYTES),
            // The bound is `is_full`, which is asked before a request is taken.
            queue: FrameQueue::new(usize::MAX),
        })
    }

    pub fn handle_event(&mut self, event: &Event) {
        if let Some(socket) = &mut self.socket {
            socket.ending |= event.is_read_closed() || event.is_error();
            socket.readable |= event.is_readable() || socket.ending;
            socket.writable |= event.is_writable() || socket.ending;
        }
    }

    pub fn is_welcomed(&self) -> bool {
        self.handshake.is_none()
    }

    /// What the node allows, once it has welcomed us.
    pub fn level(&self) -> Option<Level> {
        let socket = self.socket.as_ref().filter(|_| self.is_welcomed())?;
        Some(Level(socket.stream.peer_levels().allowed))
    }

    /// Whether [`Self::receive`] has more to do without a new event.
    pub fn is_readable(&self) -> bool {
        self.is_welcomed() && self.socket.as_ref().is_some_and(|it| it.readable)
    }

    /// Moves the handshake on, then reads once, and says whether bytes came.
    pub fn receive(&mut self, network: &mut Network) -> Result<bool, Error> {
        self.shake_hands(network)?;
        let Some(socket) = self.socket.as_mut().filter(|_| self.handshake.is_none()) else {
            return Ok(false);
        };
        if !socket.readable {
            return Ok(false);
        }
        match unless_blocked(self.reader.fill(socket))? {
            Some(0) => Err(Error::Closed),
            count => Ok(count.is_some()),
        }
    }

    pub fn next_response(&mut self) -> Result<Option<Response>, Error> {
        self.reader.next()?.as_ref().map(decode).transpose()
    }

    pub fn is_full(&self) -> bool {
        self.queue.bytes() >= FULL_BYTES
    }

    pub fn send(&mut self, request: &Request) {
        let pushed = self.queue.push(encode(request));
        pushed.expect("the queue has no limit of its own");
    }

    /// Writes what the socket takes, once the handshake is over.
    pub fn flush(&mut self) -> Result<(), Error> {
        if let (Some(socket), None) = (&mut self.socket, &self.handshake)
            && socket.writable
        {
            let result = self.queue.write_to(&mut socket.stream);
            socket.writable = unless_blocked(result)?.is_some();
        }
        Ok(())
    }

    fn shake_hands(&mut self, network: &mut Network) -> Result<(), Error> {
        if self.handshake.is_some() && self.addresses.is_none() {
            self.addresses = network.resolve(self.node)?.map(Vec::into_iter);
            if self.addresses.is_some() {
                self.dial(network, ErrorKind::AddrNotAvailable.into())?;
            }
        }
        let (Some(handshake), Some(socket)) = (&mut self.handshake, &mut self.socket) else {
            return Ok(());
        };
        if !socket.writable {
            return Ok(());
        }
        match (handshake.advance(&mut socket.stream)).inspect_err(|it| network.on_failure(it)) {
            Ok(None) => Ok(()),
            Ok(Some(welcome)) => {
                network.welcomed(welcome)?;
                // The greeting may have come with the welcome.
                socket.readable = true;
                self.handshake = None;
                Ok(())
            }
            // A connection that could not be made fails its first write.
            Err(Error::Io(error)) if !handshake.has_begun() => self.dial(network, error),
            Err(error) => Err(error),
        }
    }

    /// Tries the next address. `failure` is the result if none is left.
    fn dial(&mut self, network: &Network, mut failure: io::Error) -> Result<(), Error> {
        for address in self.addresses.iter_mut().flatten() {
            match Socket::connect(address, network, self.token) {
                Ok(socket) => {
                    self.socket = Some(socket);
                    return Ok(());
                }
                Err(error) => failure = error,
            }
        }
        Err(network.cannot_connect(self.node, failure))
    }
}

/// A stream that remembers its readiness, to make no call that would only block.
struct Socket {
    stream: Stream<TcpStream>,
    readable: bool,
    writable: bool,
    /// The stream's end has been announced, and no event will announce it again.
    ending: bool,
}

impl Socket {
    fn connect(address: SocketAddr, network: &Network, token: Token) -> io::Result<Self> {
        let mut stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        let interest = Interest::READABLE | Interest::WRITABLE;
        network.registry.register(&mut stream, token, interest)?;
        Ok(Self {
            stream: stream.into(),
            readable: false,
            writable: false,
            ending: false,
        })
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.readable {
            return Err(ErrorKind::WouldBlock.into());
        }
        let result = self.stream.read(buffer);
        // With epoll, a short read has drained a stream as surely as one that would block.
        self.readable = matches!(result, Ok(count) if count == buffer.len() || self.ending);
        result
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(it @ Refusal::Loading { .. }) => Self::Unreachable(it.to_string()),
            Error::Refused(refusal) => Self::Refused(refusal.to_string()),
            _ if error.is_rejection() => Self::Refused(error.to_string()),
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

fn unless_blocked<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}

//! A connection for plain threads.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use crate::resolve::resolve;
use crate::tcp::{Raw, outgoing_socket, refuse_self_connection};
use crate::{
    Credentials, Dialing, Error, FrameReader, Hello, Levels, Limits, Stream, Welcome, Wire, decode,
    encode,
};

/// The shortest wait: a socket takes a timeout of zero to mean none.
const MIN_WAIT: Duration = Duration::from_millis(1);

/// A connection that blocks its thread, for administrative commands and tests.
pub struct BlockingConnection {
    stream: Stream<Timed>,
    reader: FrameReader,
    send_timeout: Duration,
}

impl BlockingConnection {
    /// Connects to `address` and shakes hands within `timeout`, not counting a host name's lookup.
    pub fn dial(
        address: &str,
        hello: &Hello,
        credentials: &Credentials,
        limits: Limits,
        timeout: Duration,
    ) -> Result<(Self, Welcome), Error> {
        Self::dial_with_levels(address, hello, credentials, Levels::FIRST, limits, timeout)
    }

    /// Like [`dial`](Self::dial), and says `levels`.
    pub fn dial_with_levels(
        address: &str,
        hello: &Hello,
        credentials: &Credentials,
        levels: Levels,
        limits: Limits,
        timeout: Duration,
    ) -> Result<(Self, Welcome), Error> {
        let targets = resolve(address).map_err(|cause| Error::connect(address, cause))?;
        let start = Instant::now();
        let connected = connect_any(&targets, timeout);
        let stream = connected.map_err(|cause| Error::connect(address, cause))?;
        stream.set_write_timeout(Some(timeout.max(MIN_WAIT)))?;
        let raw = Raw(stream);
        let mut stream = Stream::from(Timed {
            raw,
            start,
            timeout,
        });
        let welcome =
            Dialing::with_levels(address, hello, credentials, levels)?.advance(&mut stream)?;
        let welcome = welcome.ok_or(Error::TimedOut(timeout))?;
        if let Some(tls) = &mut stream.tls {
            tls.set_blocking();
        }
        let connection = BlockingConnection {
            stream,
            reader: FrameReader::new(limits.frame_bytes),
            send_timeout: timeout,
        };
        Ok((connection, welcome))
    }

    /// The levels that the node said in the handshake.
    pub fn peer_levels(&self) -> Levels {
        self.stream.peer_levels()
    }

    /// Sends `message`. It fails if the other side takes nothing for as long as `dial` was given.
    pub fn send<T: Wire>(&mut self, message: &T) -> Result<(), Error> {
        let result = self.stream.write_all(encode(message).as_bytes());
        result.and_then(|()| self.stream.flush()).map_err(|error| {
            // Part of the frame may be out, and nothing can follow that.
            let _ = self.stream.socket.raw.0.shutdown(Shutdown::Write);
            match error.kind() {
                io::ErrorKind::WouldBlock => Error::TimedOut(self.send_timeout),
                _ => error.into(),
            }
        })
    }

    /// The next message. After [`Error::TimedOut`] the connection can still be used.
    pub fn recv<T: Wire>(&mut self, timeout: Duration) -> Result<T, Error> {
        let socket = &mut self.stream.socket;
        (socket.start, socket.timeout) = (Instant::now(), timeout);
        loop {
            if let Some(frame) = self.reader.next()? {
                return decode(&frame);
            }
            match self.reader.fill(&mut self.stream) {
                Ok(0) => return Err(Error::Closed),
                Ok(_) => {}
                Err(error) => match error.kind() {
                    io::ErrorKind::WouldBlock => return Err(Error::TimedOut(timeout)),
                    io::ErrorKind::Interrupted => {}
                    _ => return Err(error.into()),
                },
            }
        }
    }
}

fn connect_any(targets: &[SocketAddr], timeout: Duration) -> io::Result<TcpStream> {
    // An address that swallows packets must leave time for the others.
    let share = (timeout / targets.len() as u32).max(MIN_WAIT);
    let mut result = Err(io::ErrorKind::AddrNotAvailable.into());
    for &target in targets {
        result = result.or_else(|_| connect(target, share));
    }
    result
}

fn connect(target: SocketAddr, timeout: Duration) -> io::Result<TcpStream> {
    let socket = outgoing_socket(target)?;
    socket.connect_timeout(&target.into(), timeout)?;
    refuse_self_connection(&socket)?;
    Ok(socket.into())
}

/// A socket whose reads wait until `timeout` has passed since `start`, and then would block.
struct Timed {
    raw: Raw<TcpStream>,
    start: Instant,
    timeout: Duration,
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.timeout.saturating_sub(self.start.elapsed());
        self.raw.0.set_read_timeout(Some(left.max(MIN_WAIT)))?;
        self.raw.read(buffer)
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.raw.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

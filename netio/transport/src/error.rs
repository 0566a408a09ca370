//! What can go wrong on a connection.

use std::io;
use std::time::Duration;

use crate::Refusal;

/// A failure of one connection, frame or listener.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The stream ended, possibly in the middle of a frame.
    #[error("the other side closed the connection")]
    Closed,
    /// The operating system reported a failure on an open socket.
    #[error("network error: {0}")]
    Io(io::Error),
    /// The other side did not answer in time.
    #[error("no answer within {0:?}; check that the node is running and reachable")]
    TimedOut(Duration),
    /// No connection could be made.
    #[error("cannot connect to {address:?}: {cause}; check the address and that the node runs")]
    Connect {
        /// The address as it was given.
        address: String,
        /// What the resolver or the kernel said.
        cause: io::Error,
    },
    /// Something else listens on the address.
    #[error("cannot listen on {0:?}: it is in use; stop what holds it, or choose another port")]
    AddressInUse(String),
    /// The address cannot be listened on.
    #[error("cannot listen on {address:?}: {cause}; {}", bind_remedy(cause))]
    Bind {
        /// The address as it was given.
        address: String,
        /// What the resolver or the kernel said.
        cause: io::Error,
    },
    /// The other side understood the handshake and said no.
    #[error("connection refused: {0}")]
    Refused(Refusal),
    /// The other side's first bytes were not a handshake.
    #[error("the other side does not speak Baton's protocol; check the address and the port")]
    NotBaton,
    /// The other side answered as a node, without the proof that a node would give.
    #[error(
        "the other side did not prove the secret or password; check what listens at the address"
    )]
    Unproven,
    /// One side does not accept the other's certificate, or the encrypted stream was altered.
    #[error("TLS failed: {0}; check both sides' certificates, and the authority that they trust")]
    Tls(String),
    /// A header announced more than the reader's limit.
    #[error(
        "a frame of {bytes} bytes is over the limit of {limit}; check that both sides have the same limits"
    )]
    FrameTooLarge {
        /// The announced size, with header and padding.
        bytes: usize,
        /// The most that this side takes.
        limit: usize,
    },
    /// A frame's length, checksum or padding is wrong.
    #[error("damaged frame: {0}")]
    Damaged(&'static str),
    /// An intact frame does not hold a message of the expected type.
    #[error("cannot decode a message ({0}); check that both sides run the same version")]
    Undecodable(String),
}

impl Error {
    /// Whether something answered, and one side would not have the other.
    pub fn is_rejection(&self) -> bool {
        matches!(
            self,
            Error::Refused(_) | Error::NotBaton | Error::Unproven | Error::Tls(_)
        )
    }

    /// The failure to listen on `address`.
    pub fn bind(address: &str, cause: io::Error) -> Self {
        let address = address.to_owned();
        match cause.kind() {
            io::ErrorKind::AddrInUse => Error::AddressInUse(address),
            _ => Error::Bind { address, cause },
        }
    }

    /// The failure to connect to `address`.
    pub fn connect(address: &str, cause: io::Error) -> Self {
        let address = address.to_owned();
        Error::Connect { address, cause }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        match error.kind() {
            // Which of these a departed peer causes is a matter of timing.
            BrokenPipe | ConnectionReset | UnexpectedEof => Error::Closed,
            _ => error
                .downcast::<rustls::Error>()
                .map_or_else(Error::Io, Error::from),
        }
    }
}

impl From<rustls::Error> for Error {
    fn from(error: rustls::Error) -> Self {
        // The message may quote the names in a stranger's certificate.
        Error::Tls(error.to_string().replace(char::is_control, "?"))
    }
}

/// A frame was not queued, because the queue is at its limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the send queue is full: the other side is not reading fast enough")]
pub struct QueueFull;

/// A frame was not queued, because the link is down or its queue is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a frame was dropped: the link is down, or its send queue is full")]
pub struct Dropped;

fn bind_remedy(cause: &io::Error) -> &'static str {
    use rustix::io::Errno;
    match Errno::from_io_error(cause) {
        Some(Errno::MFILE | Errno::NFILE) => "raise the limit on open files (`ulimit -n`)",
        _ => "give a host:port of this machine, in `listen` if the node is dialled at another",
    }
}

//! Plain TCP sockets.

use std::borrow::Borrow;
use std::io::{self, IoSlice, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use socket2::{Domain, SockRef, TcpKeepalive, Type};

/// How long a caller's host may acknowledge nothing. Data that is sent just before an idle
/// connection would have ended starts it anew, so a vanished host is given up within twice this.
pub const UNACKNOWLEDGED: Duration = Duration::from_secs(25);
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(10))
    .with_interval(Duration::from_secs(5));

/// A socket whose writes raise no SIGPIPE, as std's `writev` does unless the process ignores it.
pub struct Raw<S>(pub S);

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

/// A socket that is ready to connect to `target`.
pub fn outgoing_socket(target: SocketAddr) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(target), Type::STREAM, None)?;
    socket.set_tcp_nodelay(true)?;
    // The kernel may lend this socket the port of a node that is restarting on this host.
    socket.set_reuse_address(true)?;
    Ok(socket)
}

/// Has the kernel ask for an acknowledgement whenever the connection has been idle for a while.
pub fn probe_when_idle(socket: &impl AsFd) -> io::Result<()> {
    SockRef::from(socket).set_tcp_keepalive(&KEEPALIVE)
}

/// Has the kernel end a connection whose other host has vanished, or has no room for what is sent.
/// By itself it would never end an idle one, and would resend on a busy one for a quarter of an hour.
pub fn end_when_unacknowledged(socket: &impl AsFd) -> io::Result<()> {
    probe_when_idle(socket)?;
    SockRef::from(socket).set_tcp_user_timeout(Some(UNACKNOWLEDGED))
}

/// TCP connects a socket to itself if it is lent the very port that it dials, and nothing
/// listens there. Redialling a local node that is down comes to that sooner or later.
pub fn refuse_self_connection(socket: &socket2::Socket) -> io::Result<()> {
    if socket.local_addr()? == socket.peer_addr()? {
        return Err(Errno::CONNREFUSED.into());
    }
    Ok(())
}

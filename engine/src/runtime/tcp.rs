//! What relaying needs of a TCP socket.

#![expect(unsafe_code, reason = "no crate wraps this ioctl")]

use std::ffi::c_int;
use std::os::fd::BorrowedFd;

use rustix::ioctl::{Getter, Opcode, ioctl};
use rustix::net::sockopt::{set_tcp_congestion, tcp_congestion};

/// It leaves out what is sent and not acknowledged, so a long round trip is no backlog.
const SIOCOUTQNSD: Opcode = 0x894b;

/// A socket that has failed has none.
pub(super) fn has_unsent(socket: BorrowedFd<'_>) -> bool {
    // SAFETY: this request writes one `int`, and takes nothing else.
    let bytes = unsafe { ioctl(socket, Getter::<SIOCOUTQNSD, c_int>::new()) };
    bytes.is_ok_and(|it| it > 0)
}

/// BBR paces a connection by the rate that it has had before, so one that a chain has just begun
/// to use stays slow for long. Any process may choose Reno, but CUBIC only where the host allows it.
pub(super) fn replace_bbr(socket: BorrowedFd<'_>) {
    if tcp_congestion(socket).is_ok_and(|it| it.starts_with("bbr")) {
        _ = set_tcp_congestion(socket, "cubic").or_else(|_| set_tcp_congestion(socket, "reno"));
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn bbr_is_replaced_and_no_other_algorithm() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        // A host may lack it.
        _ = set_tcp_congestion(&socket, "bbr");
        replace_bbr(socket.as_fd());
        assert_ne!(tcp_congestion(&socket).unwrap(), "bbr");
        set_tcp_congestion(&socket, "reno").unwrap();
        replace_bbr(socket.as_fd());
        assert_eq!(tcp_congestion(&socket).unwrap(), "reno");
    }

    #[test]
    fn only_a_socket_that_cannot_send_has_a_backlog() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        socket.write_all(b"little").unwrap();
        assert!(!has_unsent(socket.as_fd()));
        socket.set_nonblocking(true).unwrap();
        while socket.write(&[0; 1 << 16]).is_ok() {}
        assert!(has_unsent(socket.as_fd()));
    }
}

//! Asking the kernel what a TCP socket has yet to send.

#![expect(unsafe_code, reason = "no crate wraps this ioctl")]

use std::ffi::c_int;
use std::os::fd::BorrowedFd;

use rustix::ioctl::{Getter, Opcode, ioctl};

/// It leaves out what is sent and not acknowledged, so a long round trip is no backlog.
const SIOCOUTQNSD: Opcode = 0x894b;

/// A socket that has failed has none.
pub(super) fn is_any(socket: BorrowedFd<'_>) -> bool {
    // SAFETY: this request writes one `int`, and takes nothing else.
    let bytes = unsafe { ioctl(socket, Getter::<SIOCOUTQNSD, c_int>::new()) };
    bytes.is_ok_and(|it| it > 0)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn only_a_socket_that_cannot_send_has_a_backlog() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        socket.write_all(b"little").unwrap();
        assert!(!is_any(socket.as_fd()));
        socket.set_nonblocking(true).unwrap();
        while socket.write(&[0; 1 << 16]).is_ok() {}
        assert!(is_any(socket.as_fd()));
    }
}

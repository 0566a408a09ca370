//! One TLS session, over whatever socket each call is given.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read, Write};

use crate::Error;

/// rustls asks for 4 KiB at a time, which would take too many system calls.
const READ_BYTES: usize = 64 << 10;
/// The room that a session keeps while it has nothing to read.
const IDLE_BYTES: usize = 4 << 10;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
}

pub(crate) struct Session {
    tls: rustls::Connection,
    /// Taken from the socket, and not yet given to rustls.
    unread: VecDeque<u8>,
    /// Whether a read may bring something without the socket.
    buffered: bool,
    /// Whether asking the socket for more would wait for it.
    is_blocking: bool,
}

impl Session {
    pub fn new(tls: rustls::Connection) -> Box<Session> {
        Box::new(Session {
            tls,
            unread: VecDeque::new(),
            buffered: false,
            is_blocking: false,
        })
    }

    /// From now on, a read that has something to return leaves the socket alone.
    pub fn set_blocking(&mut self) {
        self.is_blocking = true;
    }

    pub fn has_buffered(&self) -> bool {
        self.buffered
    }

    pub fn has_unsent(&self) -> bool {
        self.tls.wants_write()
    }

    /// Bytes that only the two ends of this very session share, once its handshake is done.
    pub fn binding(&self) -> Result<[u8; 32], Error> {
        let label = b"EXPORTER-Channel-Binding";
        Ok(self.tls.export_keying_material([0; 32], label, None)?)
    }

    /// Runs the TLS handshake to its end, or until the socket would block.
    pub fn shake_hands(&mut self, socket: &mut (impl Read + Write)) -> io::Result<()> {
        while self.tls.is_handshaking() {
            self.flush(socket)?;
            if self.unread.is_empty() && self.fetch(socket)? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            self.decrypt(socket)?;
        }
        Ok(())
    }

    /// As on a socket, a short read means that nothing more has arrived, unless the session has
    /// been [set to block](Self::set_blocking).
    pub fn read(
        &mut self,
        socket: &mut (impl Read + Write),
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        let (mut filled, mut may_stop) = (0, self.is_blocking);
        self.buffered = true;
        while filled < buffer.len() {
            match self.tls.reader().read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if !self.unread.is_empty() => self.decrypt(socket)?,
                Err(_) if may_stop && filled > 0 => return self.ran_dry(Ok(filled)),
                Err(_) => match self.fetch(socket) {
                    Ok(count @ 1..) => may_stop = self.is_blocking || count < READ_BYTES,
                    _ if filled > 0 => return self.ran_dry(Ok(filled)),
                    result => return self.ran_dry(result),
                },
            }
        }
        Ok(filled)
    }

    /// What it takes may stay unsent until the next write or flush.
    pub fn write(&mut self, socket: &mut impl Write, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.flush(socket)?;
        let count = self.tls.writer().write_vectored(slices)?;
        self.flush_some(socket)?;
        Ok(count)
    }

    pub fn flush(&mut self, socket: &mut impl Write) -> io::Result<()> {
        while self.tls.wants_write() {
            match self.tls.write_tls(socket) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    fn flush_some(&mut self, socket: &mut impl Write) -> io::Result<()> {
        match self.flush(socket) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(()),
            result => result,
        }
    }

    fn ran_dry(&mut self, result: io::Result<usize>) -> io::Result<usize> {
        self.buffered = false;
        self.unread.shrink_to(IDLE_BYTES);
        result
    }

    fn fetch(&mut self, socket: &mut impl Read) -> io::Result<usize> {
        SCRATCH.with_borrow_mut(|scratch| {
            loop {
                match socket.read(scratch) {
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    result => {
                        return result.inspect(|&count| self.unread.extend(&scratch[..count]));
                    }
                }
            }
        })
    }

    fn decrypt(&mut self, socket: &mut impl Write) -> io::Result<()> {
        if self.tls.read_tls(&mut self.unread)? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let was_handshaking = self.tls.is_handshaking();
        if let Err(error) = self.tls.process_new_packets() {
            // The alert tells the other side why, if it is still there.
            let _ = self.flush(socket);
            return Err(io::Error::new(ErrorKind::InvalidData, error));
        }
        if was_handshaking {
            self.flush_some(socket)?;
        }
        Ok(())
    }
}

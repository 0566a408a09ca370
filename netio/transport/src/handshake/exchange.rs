//! The bytes of a handshake, on a stream that may block at any point.

use std::io::{self, ErrorKind, Read, Write};

use super::HELLO_BYTES;
use crate::Error;

#[derive(Default)]
pub(super) struct Exchange {
    pub unsent: Vec<u8>,
    pub received: Vec<u8>,
}

impl Exchange {
    pub fn flush(&mut self, stream: &mut impl Write) -> io::Result<()> {
        while !self.unsent.is_empty() {
            let count = progress(stream.write(&self.unsent))?;
            self.unsent.drain(..count);
        }
        stream.flush()
    }

    /// Reads once, and no byte past the message: what follows is for TLS, or for the frames.
    pub fn read(&mut self, stream: &mut impl Read, message_bytes: usize) -> io::Result<()> {
        let buffer = &mut [0; HELLO_BYTES][self.received.len()..message_bytes];
        let count = progress(stream.read(buffer))?;
        self.received.extend_from_slice(&buffer[..count]);
        Ok(())
    }

    /// Sends what is unsent, and takes the next message.
    pub fn next<const N: usize>(
        &mut self,
        stream: &mut (impl Read + Write),
    ) -> io::Result<[u8; N]> {
        self.flush(stream)?;
        while self.received.len() < N {
            self.read(stream, N)?;
        }
        let message = std::mem::take(&mut self.received);
        Ok(message.try_into().expect("no more was read"))
    }
}

fn progress(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
        Err(error) if error.kind() == ErrorKind::Interrupted => Ok(0),
        result => result,
    }
}

pub(super) fn unless_blocked<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}

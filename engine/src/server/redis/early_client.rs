//! A client that has connected while the node loads. Each of its commands gets `LOADING`.

use std::io;
use std::time::Instant;

use baton_table::redis::catalog::{Command, is_http};
use mio::event::Event;

use super::memory::Memory;
use super::request::{Parsed, Parser};
use super::socket::Socket;

const LOADING: &[u8] = b"-LOADING Redis is loading the dataset in memory\r\n";

/// Small, since the replies to one read may be far longer than it is.
const READ_BYTES: usize = 4 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outlook {
    /// It is served once the node has loaded.
    Stays,
    /// It is closed then, because its later commands would rest on one that was refused: those
    /// after a `MULTI` would run one by one.
    Reconnects,
    /// It is closed once its replies are sent.
    Ends,
}

pub(super) struct EarlyClient {
    socket: Socket,
    parser: Parser,
    input: Vec<u8>,
    output: Vec<u8>,
    outlook: Outlook,
    /// It cannot log in, so if it would have to, it is closed then.
    login_deadline: Option<Instant>,
}

impl EarlyClient {
    pub fn new(socket: Socket, login_deadline: Option<Instant>) -> Self {
        Self {
            socket,
            parser: Parser::default(),
            input: Vec::new(),
            output: Vec::new(),
            outlook: Outlook::Stays,
            login_deadline,
        }
    }

    pub fn handle_event(&mut self, event: &Event) {
        self.socket.handle_event(event);
    }

    /// Whether [`Self::advance`] has more to do without an event.
    pub fn can_read(&self) -> bool {
        self.socket.is_readable() && self.is_sent() && self.outlook != Outlook::Ends
    }

    /// Does what can be done with one read and one write, and returns whether it stays open.
    pub fn advance(&mut self, now: Instant) -> io::Result<bool> {
        if self.login_deadline.is_some_and(|it| it <= now) || self.socket.has_vanished(now) {
            return Ok(false);
        }
        if self.can_read() {
            let mut buffer = [0; READ_BYTES];
            match self.socket.read(&mut buffer)? {
                None => {}
                Some(0) => self.outlook = Outlook::Ends,
                Some(count) => self.refuse(&buffer[..count]),
            }
        }
        let written = self.socket.write(&self.output)?;
        self.output.drain(..written);
        Ok(self.outlook != Outlook::Ends || !self.is_sent())
    }

    /// Its socket, if that can be served as a new one would.
    pub fn into_socket(self) -> Option<Socket> {
        let is_between_requests = self.input.is_empty() && self.is_sent();
        (is_between_requests && self.outlook == Outlook::Stays).then_some(self.socket)
    }

    fn is_sent(&self) -> bool {
        self.output.is_empty() && !self.socket.has_unsent()
    }

    fn refuse(&mut self, bytes: &[u8]) {
        use Command::{Auth, Hello, Multi, Watch};
        self.input.extend(bytes);
        let mut taken = 0;
        while self.outlook != Outlook::Ends {
            let rest = &self.input[taken..];
            match self.parser.parse(rest, true) {
                Ok(Parsed::Whole(mut args, len)) => {
                    taken += len;
                    let Some(name) = args.next() else { continue };
                    if is_http(name) {
                        self.outlook = Outlook::Ends;
                    } else if matches!(Command::find(name), Some(Auth | Hello | Multi | Watch)) {
                        self.outlook = Outlook::Reconnects;
                    }
                }
                Ok(Parsed::Partial(_)) if rest.len() <= Memory::OWN_BYTES => break,
                Ok(Parsed::Partial(_)) | Err(_) => self.outlook = Outlook::Ends,
            }
            self.output.extend(LOADING);
        }
        self.input.drain(..taken);
    }
}

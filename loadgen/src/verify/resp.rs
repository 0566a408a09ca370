//! A connection to a Redis port: the commands of a history, and what their replies mean.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use super::history::{Answer, Ending, Request};

/// Far more than any reply to these commands takes.
const MAX_REPLY_BYTES: u64 = 4096;

#[derive(Debug)]
pub(super) struct Connection(BufReader<TcpStream>);

/// A reply of RESP2, but for arrays.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Reply {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(String),
    Nil,
    /// The start of something else, after which the connection is of no use.
    Malformed(String),
}

impl Connection {
    /// `timeout` bounds this call, and each wait for the node after it.
    pub fn open(address: SocketAddr, timeout: Duration) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, timeout)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// After an error, any of the commands may have arrived.
    pub fn send(&mut self, commands: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(commands)
    }

    pub fn receive(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.0)
    }
}

pub(super) fn encode(request: Request, key: &str) -> Vec<u8> {
    let line = match request {
        Request::Read => format!("GET {key}"),
        Request::Write(value) => format!("SET {key} {value}"),
        Request::CompareAndSet(None, value) => format!("SET {key} {value} NX"),
        Request::CompareAndSet(Some(old), value) => format!("SET {key} {value} IFEQ {old}"),
        Request::Add(amount) => format!("INCRBY {key} {amount}"),
    };
    let words = Vec::from_iter(line.split(' '));
    let bulks = words.iter().map(|it| format!("${}\r\n{it}\r\n", it.len()));
    format!("*{}\r\n{}", words.len(), String::from_iter(bulks)).into_bytes()
}

impl Reply {
    fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let line = read_line(input)?;
        let reply = match line.split_at_checked(1) {
            Some(("+", text)) => Some(Self::Status(text.into())),
            Some(("-", text)) => Some(Self::Error(text.into())),
            Some((":", number)) => number.parse().ok().map(Self::Integer),
            Some(("$", "-1")) => Some(Self::Nil),
            // Values are decimal, so none holds the end of a line.
            Some(("$", length)) => {
                let value = read_line(input)?;
                (length.parse() == Ok(value.len())).then_some(Self::Bulk(value))
            }
            _ => None,
        };
        Ok(reply.unwrap_or(Self::Malformed(line)))
    }

    /// An error that does not say what became of the command is a wrong answer.
    pub fn ending(&self, request: Request) -> Ending {
        let answer = match (request, self) {
            (_, Self::Error(text)) if text.starts_with("ERR outcome unknown:") => {
                return Ending::Unknown;
            }
            (_, Self::Error(text))
                if text.starts_with("ERR not applied:") || text.starts_with("LOADING ") =>
            {
                return Ending::NotApplied;
            }
            (_, Self::Error(text)) if text.starts_with("ERR applied:") => return Ending::Applied,
            (Request::Read, Self::Nil) => Answer::Value(None),
            (Request::Read, Self::Bulk(text)) if let Ok(value) = text.parse() => {
                Answer::Value(Some(value))
            }
            (Request::Write(_), Self::Status(text)) if text == "OK" => Answer::Done,
            (Request::CompareAndSet(..), Self::Status(text)) if text == "OK" => {
                Answer::Swapped(true)
            }
            (Request::CompareAndSet(..), Self::Nil) => Answer::Swapped(false),
            (Request::Add(_), &Self::Integer(sum)) => Answer::Sum(sum),
            _ => Answer::Strange(format!("{self:?}")),
        };
        Ending::Acknowledged(answer)
    }
}

/// A line that the connection's end has cut short is an error, and no answer.
fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    let length = input.take(MAX_REPLY_BYTES).read_until(b'\n', &mut line)?;
    if !line.ends_with(b"\n") && (length as u64) < MAX_REPLY_BYTES {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(String::from_utf8_lossy(line.strip_suffix(b"\r\n").unwrap_or(&line)).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ending(request: Request, reply: &str) -> io::Result<Ending> {
        Ok(Reply::read(&mut reply.as_bytes())?.ending(request))
    }

    #[test]
    fn only_an_error_that_gives_the_outcome_excuses_a_command() {
        let add = |reply| ending(Request::Add(1), reply).unwrap();
        assert_eq!(add("-ERR not applied: no quorum\r\n"), Ending::NotApplied);
        assert_eq!(add("-LOADING Redis is loading\r\n"), Ending::NotApplied);
        assert_eq!(add("-ERR outcome unknown: timed out\r\n"), Ending::Unknown);
        for reply in ["-ERR syntax error\r\n", "+OK\r\n", ":x\r\n", "*0\r\n"] {
            let is_strange = matches!(add(reply), Ending::Acknowledged(Answer::Strange(_)));
            assert!(is_strange, "{reply}");
        }
    }

    #[test]
    fn a_reply_that_is_cut_short_is_no_answer() {
        let reply = "$2\r\n12\r\n";
        for length in 0..reply.len() {
            assert!(ending(Request::Read, &reply[..length]).is_err());
        }
        let whole = Ending::Acknowledged(Answer::Value(Some(12)));
        assert_eq!(ending(Request::Read, reply).unwrap(), whole);
    }
}

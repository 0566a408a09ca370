//! NATS JetStream: a stream with three replicas and a subject per key, synced on every write.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::drive::{Message, Protocol};
use super::peer::{Layout, Peer, line};
use crate::load::Key;

/// While the servers elect a leader, a request may never be answered.
const ANSWER_TIME: Duration = Duration::from_secs(1);

pub(super) const PEER: Peer = Peer {
    program: "nats-server",
    commands,
    leader,
    protocol: |output| Box::new(Session::open(output)),
    shapes: [(1, 256), (1, 1024), (1, 4096), (8, 1024), (8, 4096)],
};

fn commands(program: &Path, layout: &Layout) -> Result<Vec<Command>> {
    let routes = Vec::from_iter(layout.for_peers.iter().map(|it| format!("nats://{it}")));
    let command = |index: usize| {
        let configuration = json!({
            "server_name": format!("n{index}"),
            "listen": layout.for_clients[index],
            "jetstream": {"store_dir": format!("n{index}"), "sync_interval": "always"},
            "cluster": {"name": "compare", "listen": layout.for_peers[index], "routes": routes},
        });
        let file = layout.dir.path().join(format!("n{index}.conf"));
        fs::write(&file, format!("{configuration:#}"))?;
        let mut command = Command::new(program);
        command.arg("--config").arg(file);
        Ok(command)
    };
    (0..layout.for_peers.len()).map(command).collect()
}

/// Makes the stream, which may be done again, and finds its leader once both replicas follow.
fn leader(layout: &Layout) -> Result<SocketAddr> {
    let stream = json!({"name": "kv", "subjects": ["kv.*"], "storage": "file", "num_replicas": 3});
    let answer = ask(layout.for_clients[0], "$JS.API.STREAM.CREATE.kv", &stream)?;
    let replicas = answer["cluster"]["replicas"].as_array().into_iter();
    let current = replicas.flatten().filter(|it| it["current"] == true);
    ensure!(current.count() == 2, "the stream is not ready: {answer}");
    let name = answer["cluster"]["leader"].as_str();
    let index = name.and_then(|it| it.strip_prefix('n')?.parse::<usize>().ok());
    let address = index.and_then(|index| layout.for_clients.get(index).copied());
    address.with_context(|| format!("the stream has no leader: {answer}"))
}

fn ask(address: SocketAddr, subject: &str, request: &Value) -> Result<Value> {
    let mut socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(ANSWER_TIME))?;
    let (mut output, request) = (Vec::new(), request.to_string());
    let (inbox, size) = (Session::open(&mut output).inbox, request.len());
    write!(output, "PUB {subject} {inbox}.0 {size}\r\n{request}\r\n")?;
    socket.write_all(&output)?;
    let (mut input, mut chunk) = (Vec::new(), [0; 4096]);
    loop {
        match parse(&input)? {
            Some((Incoming::Reply { body, .. }, _)) => return Ok(serde_json::from_slice(body)?),
            Some((_, length)) => drop(input.drain(..length)),
            None => {
                let count = socket.read(&mut chunk)?;
                ensure!(count > 0, "it closed the connection");
                input.extend_from_slice(&chunk[..count]);
            }
        }
    }
}

struct Session {
    /// The answer to write `n` comes on the subject `INBOX.n`.
    inbox: String,
}

enum Incoming<'a> {
    Reply { number: u64, body: &'a [u8] },
    Ping,
    Info,
}

impl Session {
    fn open(output: &mut Vec<u8>) -> Self {
        let inbox = format!("_INBOX.{:x}", fastrand::u64(..));
        let greeting = format!("CONNECT {{\"verbose\":false}}\r\nSUB {inbox}.* 1\r\n");
        output.extend_from_slice(greeting.as_bytes());
        Self { inbox }
    }
}

impl Protocol for Session {
    fn write(&mut self, number: u64, key: &Key, value: &[u8; 8], output: &mut Vec<u8>) {
        let rest = format!(" {}.{number} 8\r\n", self.inbox);
        for part in [b"PUB kv.".as_slice(), key, rest.as_bytes(), value, b"\r\n"] {
            output.extend_from_slice(part);
        }
    }

    fn read(&mut self, input: &[u8], output: &mut Vec<u8>) -> Result<Option<Message>> {
        let Some((incoming, length)) = parse(input)? else {
            return Ok(None);
        };
        let mut acknowledges = None;
        match incoming {
            Incoming::Reply { number, body } => {
                // A refusal starts with its `error`.
                let stored = body.starts_with(b"{\"stream\"");
                ensure!(stored, "it answered {}", body.escape_ascii());
                acknowledges = Some(number);
            }
            Incoming::Ping => output.extend_from_slice(b"PONG\r\n"),
            Incoming::Info => {}
        }
        Ok(Some(Message {
            length,
            acknowledges,
        }))
    }
}

/// The first message of `input` and its length, if all of it is there.
fn parse(input: &[u8]) -> Result<Option<(Incoming<'_>, usize)>> {
    let Some((head, length)) = line(input) else {
        return Ok(None);
    };
    let mut words = str::from_utf8(head)?.split_ascii_whitespace();
    match (words.next(), words.next(), words.next_back()) {
        (Some("PING"), ..) => Ok(Some((Incoming::Ping, length))),
        (Some("INFO"), ..) => Ok(Some((Incoming::Info, length))),
        (Some("MSG"), Some(subject), Some(size)) => {
            let number = subject.rsplit('.').next().unwrap_or_default().parse()?;
            let end = length + size.parse::<u32>()? as usize;
            let body = (input.len() >= end + 2).then(|| &input[length..end]);
            Ok(body.map(|body| (Incoming::Reply { number, body }, end + 2)))
        }
        _ => bail!("it sent {}", head.escape_ascii()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_receipt_acknowledges() {
        let read = |input: &[u8]| Session::open(&mut Vec::new()).read(input, &mut Vec::new());
        let receipt = b"MSG _INBOX.a.7 1 23\r\n{\"stream\":\"kv\",\"seq\":1}\r\n";
        for cut in 0..receipt.len() {
            assert_eq!(read(&receipt[..cut]).unwrap(), None);
        }
        assert_eq!(read(receipt).unwrap().unwrap().acknowledges, Some(7));
        assert!(read(b"MSG _INBOX.a.7 1 12\r\n{\"error\":{}}\r\n").is_err());
        assert!(read(b"-ERR 'Slow Consumer'\r\n").is_err());
    }
}

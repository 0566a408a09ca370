//! Redis: one node, which syncs its append-only file before it answers.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::drive::{Message, Protocol};
use super::peer::{Layout, Peer, line};
use crate::load::Key;

pub(super) const PEER: Peer = Peer {
    program: "redis-server",
    commands,
    leader: |layout| Ok(layout.for_clients[0]),
    protocol: |_| Box::new(Resp::default()),
    shapes: [(50, 64), (8, 256), (8, 1024), (50, 256), (50, 1024)],
};

fn commands(program: &Path, layout: &Layout) -> Result<Vec<Command>> {
    let port = layout.for_clients[0].port().to_string();
    let mut command = Command::new(program);
    command.args(["--bind", "127.0.0.1", "--port", &port]);
    command.args(["--appendonly", "yes", "--appendfsync", "always"]);
    // Either would fork a child, which slows Redis and could outlive it.
    command.args(["--save", "", "--auto-aof-rewrite-percentage", "0"]);
    Ok(vec![command])
}

#[derive(Default)]
struct Resp {
    answered: u64,
}

impl Protocol for Resp {
    fn write(&mut self, _: u64, key: &Key, value: &[u8; 8], output: &mut Vec<u8>) {
        let set: &[u8] = b"*3\r\n$3\r\nSET\r\n$8\r\n";
        for part in [set, key, b"\r\n$8\r\n", value, b"\r\n"] {
            output.extend_from_slice(part);
        }
    }

    fn read(&mut self, input: &[u8], _: &mut Vec<u8>) -> Result<Option<Message>> {
        let Some((reply, length)) = line(input) else {
            return Ok(None);
        };
        ensure!(reply == b"+OK", "it answered {}", reply.escape_ascii());
        self.answered += 1;
        Ok(Some(Message {
            length,
            acknowledges: Some(self.answered - 1),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_ok_acknowledges() {
        let read = |input| Resp::default().read(input, &mut Vec::new());
        assert_eq!(read(b"+OK\r").unwrap(), None);
        assert_eq!(read(b"+OK\r\n+").unwrap().unwrap().acknowledges, Some(0));
        assert!(read(b"-MISCONF the disk is full\r\n").is_err());
    }
}

//! The openraft node of `loadgen/versus`.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use super::peer::{Node, Peer, Status, Timing};
use crate::compare::peers::{Message, Protocol};
use crate::experiment::failover::options::System;
use crate::load::Key;

const ANSWER_TIME: Duration = Duration::from_secs(2);
/// The first byte of a connection says what it is for.
const FOR_WRITES: u8 = b'C';
const FOR_STATUS: u8 = b'L';
const LENGTH_BYTES: usize = 4;
/// A length, and how many writes were applied.
const ANSWER_BYTES: usize = LENGTH_BYTES + 4;

pub(super) const PEER: Peer = Peer {
    system: System::Openraft,
    program: "versus-openraft",
    default: Timing::millis(50, 150),
    lower: &[
        Timing::millis(25, 75),
        Timing::millis(12, 36),
        Timing::millis(6, 18),
        Timing::millis(3, 9),
        Timing::millis(1, 4),
    ],
    client_port: None,
    command,
    status,
    protocol: |output| {
        output.push(FOR_WRITES);
        Box::new(Writes { answered: 0 })
    },
};

fn command(node: &Node<'_>) -> Command {
    let mut command = Command::new(node.program);
    let id = (node.index + 1).to_string();
    command.args(["node", &id, &format!("data-{id}")]);
    // The first node forms the cluster.
    if node.index == 0 {
        command.args(node.members[1..].iter().map(SocketAddr::to_string));
    }
    let Timing {
        heartbeat,
        election,
    } = node.timing;
    command.env("LISTEN", node.for_clients.to_string());
    for (name, time) in [
        ("HEARTBEAT_MS", heartbeat),
        ("ELECTION_MIN_MS", election),
        ("ELECTION_MAX_MS", 2 * election),
    ] {
        command.env(name, time.as_millis().to_string());
    }
    command
}

fn status(address: SocketAddr) -> Result<Status> {
    let mut socket = TcpStream::connect_timeout(&address, ANSWER_TIME)?;
    socket.set_read_timeout(Some(ANSWER_TIME))?;
    socket.write_all(&[FOR_STATUS])?;
    let mut frame = [0; LENGTH_BYTES + 24];
    socket.read_exact(&mut frame)?;
    let field = |index: usize| u64::from_le_bytes(frame[LENGTH_BYTES..].as_chunks().0[index]);
    Ok(Status {
        leads: field(0) == 1,
        term: field(1),
        applied: field(2),
    })
}

/// Writes are answered in order. A node that does not lead answers that it applied none.
struct Writes {
    answered: u64,
}

impl Protocol for Writes {
    fn write(&mut self, _: u64, key: &Key, value: &[u8; 8], output: &mut Vec<u8>) {
        output.extend(((key.len() + value.len()) as u32).to_le_bytes());
        output.extend(key.iter().chain(value));
    }

    fn read(&mut self, input: &[u8], _: &mut Vec<u8>) -> Result<Option<Message>> {
        let Some(answer) = input.first_chunk::<ANSWER_BYTES>() else {
            return Ok(None);
        };
        let is_applied = answer[LENGTH_BYTES..] == 1_u32.to_le_bytes();
        let acknowledges = is_applied.then_some(self.answered);
        self.answered += 1;
        Ok(Some(Message {
            length: ANSWER_BYTES,
            acknowledges,
        }))
    }
}

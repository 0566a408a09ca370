//! etcd: three nodes, written to through their gRPC API.
//!
//! One call with one fixed message needs very little of HTTP/2 (RFC 9113). Headers are never
//! decoded: a call that succeeds is answered with a message, and one that fails is not.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::drive::{Message, Protocol};
use super::peer::{Layout, Peer};
use crate::load::Key;

const ANSWER_TIME: Duration = Duration::from_secs(2);

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEADER_BYTES: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
/// How much of the receive window is used before it is given back.
const CREDIT_BYTES: u32 = 16 << 10;

/// In HPACK: `:method POST` and `:scheme http` from the static table, then `:path`, `:authority`,
/// `content-type` and `te` as literals that enter the dynamic table.
const FIRST_HEADERS: &[u8] = b"\x83\x86\x44\x14/etcdserverpb.KV/Put\x41\x09localhost\
                               \x5f\x10application/grpc\x40\x02te\x08trailers";
/// The same, with those four by their index.
const LATER_HEADERS: &[u8] = b"\x83\x86\xc1\xc0\xbf\xbe";

pub(super) const PEER: Peer = Peer {
    program: "etcd",
    commands,
    leader,
    protocol: open,
    // At 25 bytes a call, a pipeline of 1,024 stays within the send window that HTTP/2 starts with.
    shapes: [(1, 64), (1, 256), (8, 64), (1, 1024), (8, 256)],
};

fn commands(program: &Path, layout: &Layout) -> Result<Vec<Command>> {
    let clients = layout.for_clients.iter().enumerate();
    let commands = clients.map(|(index, &it)| command(program, index, it, &layout.for_peers));
    Ok(commands.collect())
}

/// Runs the node at `index` of a new cluster, whose nodes reach each other at `members`.
pub(crate) fn command(
    program: &Path,
    index: usize,
    clients: SocketAddr,
    members: &[SocketAddr],
) -> Command {
    let (peers, members) = (members[index], members.iter().enumerate());
    let members = Vec::from_iter(members.map(|(index, it)| format!("n{index}=http://{it}")));
    let mut command = Command::new(program);
    command.args([
        format!("--name=n{index}"),
        format!("--listen-client-urls=http://{clients}"),
        format!("--advertise-client-urls=http://{clients}"),
        format!("--listen-peer-urls=http://{peers}"),
        format!("--initial-advertise-peer-urls=http://{peers}"),
        format!("--initial-cluster={}", members.join(",")),
        "--log-level=error".into(),
    ]);
    command
}

/// Asks every node, since one answers only when it has joined.
fn leader(layout: &Layout) -> Result<SocketAddr> {
    let mut leaders = Vec::new();
    for &address in &layout.for_clients {
        let leads = metrics(address)?.contains("\netcd_server_is_leader 1");
        leaders.extend(leads.then_some(address));
    }
    ensure!(leaders.len() == 1, "{} nodes lead", leaders.len());
    Ok(leaders[0])
}

/// What a node reports, in the text format of Prometheus.
pub(crate) fn metrics(address: SocketAddr) -> Result<String> {
    let mut socket = TcpStream::connect_timeout(&address, ANSWER_TIME)?;
    socket.set_read_timeout(Some(ANSWER_TIME))?;
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    let mut metrics = String::new();
    socket.read_to_string(&mut metrics)?;
    Ok(metrics)
}

/// Opens a connection's protocol, and appends its greeting.
pub(crate) fn open(output: &mut Vec<u8>) -> Box<dyn Protocol> {
    Box::new(Grpc::open(output))
}

#[derive(Default)]
struct Grpc {
    /// The calls whose message has come, and whose trailers have not.
    answered: HashSet<u32>,
    received_bytes: u32,
}

impl Grpc {
    fn open(output: &mut Vec<u8>) -> Self {
        output.extend_from_slice(PREFACE);
        frame(output, SETTINGS, 0, 0, &[]);
        frame(output, WINDOW_UPDATE, 0, 0, &[&(1u32 << 24).to_be_bytes()]);
        Self::default()
    }
}

impl Protocol for Grpc {
    fn write(&mut self, number: u64, key: &Key, value: &[u8; 8], output: &mut Vec<u8>) {
        let stream = number as u32 * 2 + 1;
        let headers = match number {
            0 => FIRST_HEADERS,
            _ => LATER_HEADERS,
        };
        frame(output, HEADERS, END_HEADERS, stream, &[headers]);
        // Not compressed, and 20 bytes long: a `PutRequest` with its fields 1 and 2.
        let put: [&[u8]; _] = [&[0, 0, 0, 0, 20], &[0x0a, 8], key, &[0x12, 8], value];
        frame(output, DATA, END_STREAM, stream, &put);
    }

    fn read(&mut self, input: &[u8], output: &mut Vec<u8>) -> Result<Option<Message>> {
        let Some((&[a, b, c, kind, flags, stream @ ..], rest)) =
            input.split_first_chunk::<FRAME_HEADER_BYTES>()
        else {
            return Ok(None);
        };
        let (size, stream) = (u32::from_be_bytes([0, a, b, c]), u32::from_be_bytes(stream));
        let Some(payload) = rest.get(..size as usize) else {
            return Ok(None);
        };
        let mut acknowledges = None;
        match kind {
            DATA => {
                self.answered.insert(stream);
                self.received_bytes += size;
                if self.received_bytes >= CREDIT_BYTES {
                    let credit = std::mem::take(&mut self.received_bytes);
                    frame(output, WINDOW_UPDATE, 0, 0, &[&credit.to_be_bytes()]);
                }
            }
            HEADERS if flags & END_STREAM != 0 => {
                ensure!(self.answered.remove(&stream), "it refused a write");
                acknowledges = Some(u64::from(stream / 2));
            }
            SETTINGS if flags & ACK == 0 => frame(output, SETTINGS, ACK, 0, &[]),
            PING if flags & ACK == 0 => frame(output, PING, ACK, 0, &[payload]),
            RST_STREAM | GOAWAY => bail!("it broke off: {}", payload.escape_ascii()),
            _ => {}
        }
        Ok(Some(Message {
            length: FRAME_HEADER_BYTES + payload.len(),
            acknowledges,
        }))
    }
}

fn frame(output: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, parts: &[&[u8]]) {
    let size = parts.iter().map(|part| part.len() as u32).sum::<u32>();
    output.extend_from_slice(&size.to_be_bytes()[1..]);
    output.extend_from_slice(&[kind, flags]);
    output.extend_from_slice(&stream.to_be_bytes());
    parts.iter().for_each(|part| output.extend_from_slice(part));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_trailers_after_a_message_acknowledge() {
        let mut grpc = Grpc::open(&mut Vec::new());
        let mut read = |kind, flags, stream| {
            let mut input = Vec::new();
            frame(&mut input, kind, flags, stream, &[b"payload"]);
            assert_eq!(grpc.read(&input[..12], &mut Vec::new()).unwrap(), None);
            (grpc.read(&input, &mut Vec::new())).map(|it| it.unwrap().acknowledges)
        };
        assert_eq!(read(HEADERS, END_HEADERS, 5).unwrap(), None);
        assert_eq!(read(DATA, 0, 5).unwrap(), None);
        assert_eq!(read(HEADERS, END_HEADERS | END_STREAM, 5).unwrap(), Some(2));
        assert!(read(HEADERS, END_HEADERS | END_STREAM, 7).is_err());
        assert!(read(RST_STREAM, 0, 9).is_err());
    }
}

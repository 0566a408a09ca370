//! Scripted nodes on loopback.

use std::fmt::Write as _;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::thread;

use baton_transport::{
    ClusterId, Disk, FrameReader, HELLO_BYTES, Hello, Refusal, Welcome, answer_to_bytes, decode,
    encode,
};
use baton_tuning::Cluster;
use rustix::net::{self, AddressFamily, SocketType};

use baton_core::protocol::{MAX_REQUEST_BYTES, Request, Response, SessionId};

pub const CLUSTER_ID: ClusterId = ClusterId(42);

/// A node's end of a connection, once the hello has come.
pub struct Peer {
    pub hello: Hello,
    stream: TcpStream,
    reader: FrameReader,
}

impl Peer {
    pub fn answer(&mut self, answer: Result<ClusterId, Refusal>) {
        let answer = answer.map(Some).map(|cluster_id| Welcome {
            cluster_id,
            disk: Disk([1; 16]),
        });
        let _ = self.stream.write_all(&answer_to_bytes(&answer));
    }

    pub fn greet(&mut self) {
        self.answer(Ok(CLUSTER_ID));
        self.send(Response::Greeting { coordinator: None });
    }

    pub fn send(&mut self, response: Response) {
        self.send_bytes(encode(&response).as_bytes());
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        let _ = self.stream.write_all(bytes);
    }

    /// `None` once the client has hung up.
    pub fn next(&mut self) -> Option<Request> {
        loop {
            if let Some(frame) = self.reader.next().unwrap() {
                return Some(decode(&frame).unwrap());
            }
            (self.reader.fill(&self.stream).ok()).filter(|&count| count > 0)?;
        }
    }

    /// Answers each command and query with itself.
    pub fn echo(&mut self, request: Request) {
        match request {
            Request::Open => self.send(Response::Opened {
                session: SessionId(1),
            }),
            Request::Write {
                session,
                sequence,
                commands: replies,
                ..
            } => self.send(Response::Written {
                session,
                sequence,
                replies,
            }),
            Request::Read {
                id,
                queries: replies,
            } => self.send(Response::Answered { id, replies }),
            _ => {}
        }
    }

    /// Greets, and echoes the requests that `filter` lets through.
    pub fn serve(mut self, mut filter: impl FnMut(&Request) -> bool) {
        self.greet();
        while let Some(request) = self.next() {
            if filter(&request) {
                self.echo(request);
            }
        }
    }
}

/// Starts a node that runs `script` for each connection, and returns its address.
pub fn node(script: impl Fn(Peer) + Clone + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let script = script.clone();
            thread::spawn(move || accept(stream).map(script));
        }
    });
    address
}

fn accept(mut stream: TcpStream) -> Option<Peer> {
    let mut hello = [0; HELLO_BYTES];
    stream.set_nodelay(true).ok()?;
    stream.read_exact(&mut hello).ok()?;
    assert_eq!(hello[118..120], [2, 0], "the supported feature level");
    Some(Peer {
        hello: Hello::parse(&hello).unwrap()?,
        stream,
        reader: FrameReader::new(MAX_REQUEST_BYTES),
    })
}

pub fn echo_node() -> String {
    node(|peer| peer.serve(|_| true))
}

/// A node that accepts connections and says nothing, as a paused one does.
pub fn silent_node() -> String {
    node(|mut peer| while peer.next().is_some() {})
}

/// An address that refuses connections. The socket keeps others from taking its port.
pub fn dead_node() -> (OwnedFd, String) {
    let socket = net::socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    net::bind(&socket, &SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
    let address = SocketAddr::try_from(net::getsockname(&socket).unwrap()).unwrap();
    (socket, address.to_string())
}

/// A cluster of two shards, whose nodes count from 1.
pub fn cluster(addresses: &[String]) -> Cluster {
    let mut text = String::from("name = 'mock'\nprofile = 'laptop'\nshards = 2\n");
    for (id, address) in (1..).zip(addresses) {
        let node = format!("id = {id}\naddress = '{address}'\ndata = 'data/{id}'");
        writeln!(text, "[[node]]\n{node}").unwrap();
    }
    Cluster::parse(&text, Path::new(".")).unwrap()
}

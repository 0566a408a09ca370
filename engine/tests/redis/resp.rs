//! A small Redis client, which gives replies as text.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};

use baton_engine::{LocalCluster, NodeId};
use baton_netio::{Authority, Stream, TlsClient};

use crate::harness::{DEADLINE, Testbed, local};

/// Of its two shards, one has the keys tagged `{a}` and the other those tagged `{b}`.
pub fn cluster(nodes: u16) -> LocalCluster {
    local(nodes).shards(2).redis(true)
}

pub fn address(bed: &Testbed, node: u16) -> String {
    let node = bed.cluster.node(NodeId::new(node)).unwrap();
    node.redis.as_ref().unwrap().to_string()
}

pub fn encode(words: &[&str]) -> String {
    let bulks = words
        .iter()
        .map(|word| format!("${}\r\n{word}\r\n", word.len()));
    format!("*{}\r\n{}", words.len(), bulks.collect::<String>())
}

pub struct Redis(BufReader<Stream>);

impl Redis {
    pub fn connect(bed: &Testbed, node: u16) -> Self {
        let stream = TcpStream::connect(address(bed, node)).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_write_timeout(Some(DEADLINE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream.into()))
    }

    /// Trusts the `ca.pem` beside the cluster file.
    pub fn connect_tls(bed: &Testbed, node: u16) -> Self {
        let authority = Authority::from_pem(&std::fs::read(bed.dir().join("ca.pem")).unwrap());
        let tls = TlsClient::new(&authority.unwrap(), None).unwrap();
        let plain = Self::connect(bed, node).0.into_inner();
        let socket = plain.get_ref().try_clone().unwrap();
        let stream = tls.connect(&address(bed, node), socket).unwrap();
        // After a read that fills its buffer, the next asks the socket for more before it returns
        // what was left over, and so would wait for the timeout.
        Self(BufReader::with_capacity(32 << 20, stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// A way to send on a plain connection from another thread.
    pub fn writer(&self) -> TcpStream {
        self.0.get_ref().get_ref().try_clone().unwrap()
    }

    pub fn stop_sending(&mut self) {
        self.0
            .get_ref()
            .get_ref()
            .shutdown(Shutdown::Write)
            .unwrap();
    }

    /// Sends an inline command, and returns its reply.
    pub fn call(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n"));
        self.reply()
    }

    pub fn call_with(&mut self, words: &[&str]) -> String {
        self.send(encode(words));
        self.reply()
    }

    /// Sends the commands as one pipeline, and checks each reply. `…` stands for any ending.
    #[track_caller]
    pub fn check(&mut self, script: &[(&str, &str)]) {
        self.send(String::from_iter(
            script.iter().map(|(it, _)| format!("{it}\r\n")),
        ));
        for (command, expected) in script {
            let reply = self.reply();
            match expected.strip_suffix('…') {
                Some(start) => assert!(reply.starts_with(start), "{command}: {reply}"),
                None => assert_eq!(reply, *expected, "{command}"),
            }
        }
    }

    /// A string is given bare, an array as `[a, b]`, a map in braces, and all else as its line.
    pub fn reply(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        let line = line
            .strip_suffix("\r\n")
            .expect("the connection has closed");
        let mut items = |count| Vec::from_iter((0..count).map(|_| self.reply())).join(", ");
        match (&line[..1], line[1..].parse::<usize>()) {
            ("*" | "~", Ok(count)) => format!("[{}]", items(count)),
            (">", Ok(count)) => format!(">[{}]", items(count)),
            ("%", Ok(count)) => format!("{{{}}}", items(2 * count)),
            ("$" | "=", Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes).unwrap();
                assert_eq!(bytes.split_off(len), b"\r\n");
                String::from_utf8(bytes).unwrap()
            }
            _ => line.to_owned(),
        }
    }

    /// All that comes until the connection closes.
    pub fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

//! The checked clients that go through the nodes' Redis ports.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use baton_engine::{Cluster, NodeId};
use fastrand::Rng;

use super::history::{Answer, Ending, FIRST_REDIS_CLIENT, Request};
use super::resp::{self, Connection, Reply};
use crate::interrupt::{Probe, wait_for};
use crate::testbed::{PATIENCE, Testbed};

/// For a connection to open, and for a write that is simply tried again.
const SHORT_TIMEOUT: Duration = Duration::from_secs(3);

/// How an operation ended, with the error if there was one.
pub(super) type Ended = (Ending, Option<String>);

/// The nodes' Redis ports.
#[derive(Debug)]
pub(super) struct Ports {
    addresses: Vec<(NodeId, SocketAddr)>,
    connections: AtomicU32,
}

/// It stays with a node until the connection fails, and then picks another at random.
#[derive(Debug)]
pub(super) struct RedisClient<'a> {
    ports: &'a Ports,
    timeout: Duration,
    /// Its number in the history. Order is promised only within a connection, so each has its own.
    pub id: u32,
    state: State,
}

#[derive(Debug)]
enum State {
    Connected(Connection),
    /// What becomes of every command until the next connection.
    Failed(Ended),
}

impl Ports {
    pub fn new(cluster: &Cluster) -> Result<Self> {
        let addresses = cluster.nodes.iter().map(|node| {
            let address = (node.redis.as_ref()).and_then(|it| it.to_socket_addrs().ok()?.next());
            let missing = || format!("node {} has no Redis address", node.id);
            Ok((node.id, address.with_context(missing)?))
        });
        Ok(Self {
            addresses: addresses.collect::<Result<_>>()?,
            connections: AtomicU32::new(0),
        })
    }

    pub fn client(&self, timeout: Duration) -> RedisClient<'_> {
        RedisClient {
            ports: self,
            timeout,
            id: FIRST_REDIS_CLIENT,
            state: State::Failed((Ending::NotApplied, None)),
        }
    }

    /// Waits until every port has taken a write.
    pub fn await_writes(&self, testbed: &mut Testbed) -> Result<()> {
        let request = Request::Write(0);
        for &(node, address) in &self.addresses {
            let write = || {
                let mut connection = Connection::open(address, SHORT_TIMEOUT)?;
                connection.send(&resp::encode(request, "redis-fence"))?;
                connection.receive()
            };
            let what = format!("node {node} to take a write on its Redis port");
            wait_for(&what, PATIENCE, || {
                testbed.ensure_alive()?;
                Ok(match write() {
                    Ok(it) if it.ending(request) == Ending::Acknowledged(Answer::Done) => {
                        Probe::Ready(())
                    }
                    other => Probe::Pending(format!("{other:?}")),
                })
            })?;
        }
        Ok(())
    }
}

impl RedisClient<'_> {
    /// Sends commands in one piece, on a new connection if the last one has failed.
    pub fn send(&mut self, commands: &[u8], rng: &mut Rng) {
        if matches!(self.state, State::Failed(_)) {
            self.connect(rng);
        }
        if let State::Connected(connection) = &mut self.state
            && let Err(error) = connection.send(commands)
        {
            self.state = State::lost(&error);
        }
    }

    /// Waits for the end of the oldest command under way, which is `request`.
    pub fn receive(&mut self, request: Request) -> Ended {
        let received = match &mut self.state {
            State::Connected(connection) => connection.receive(),
            State::Failed(ended) => return ended.clone(),
        };
        match received {
            Ok(reply) => {
                let ending = reply.ending(request);
                if matches!(reply, Reply::Malformed(_)) {
                    self.state = State::lost(&io::ErrorKind::InvalidData.into());
                }
                match reply {
                    Reply::Error(text) => (ending, Some(text)),
                    _ => (ending, None),
                }
            }
            Err(error) => {
                self.state = State::lost(&error);
                self.receive(request)
            }
        }
    }

    fn connect(&mut self, rng: &mut Rng) {
        let (node, address) = self.ports.addresses[rng.usize(..self.ports.addresses.len())];
        self.state = match Connection::open(address, self.timeout.min(SHORT_TIMEOUT)) {
            Ok(connection) => {
                let earlier = self.ports.connections.fetch_add(1, Ordering::Relaxed);
                self.id = FIRST_REDIS_CLIENT + earlier;
                State::Connected(connection)
            }
            Err(error) => {
                let error = format!("cannot connect to node {node}: {error}");
                State::Failed((Ending::NotApplied, Some(error)))
            }
        };
    }
}

impl State {
    fn lost(error: &io::Error) -> Self {
        let error = format!("the connection is lost: {error}");
        Self::Failed((Ending::Unknown, Some(error)))
    }
}

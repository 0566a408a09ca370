//! One load loop for every peer: a thread, plain sockets, and as little work as the protocol
//! allows, since whatever the driver spends is taken from the peer.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use crate::compare::figures::Shape;
use crate::interrupt;
use crate::load::{Encoder, Key, Pace, Workload};
use crate::measure::{Latencies, per_second};

pub(super) const ONE_AT_A_TIME: Shape = shape(1, 1);

pub(super) const fn shape(connections: usize, depth: usize) -> Shape {
    Shape { connections, depth }
}

/// A peer that answers nothing for this long has failed.
const SILENCE: Duration = Duration::from_secs(20);
const LONGEST_WAIT: Duration = Duration::from_millis(50);
const INPUT_BYTES: usize = 64 << 10;
/// An open loop keeps back what exceeds this. The wait counts as latency.
const PACED: Shape = shape(1, 1024);

/// One connection's side of a peer's protocol, without I/O.
pub(crate) trait Protocol {
    /// Appends a write. They are numbered from 0 on each connection.
    fn write(&mut self, number: u64, key: &Key, value: &[u8; 8], output: &mut Vec<u8>);

    /// Takes the first message of `input`, if all of it is there. A refused write is an error.
    fn read(&mut self, input: &[u8], output: &mut Vec<u8>) -> Result<Option<Message>>;
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub length: usize,
    /// The number of the write that it acknowledges.
    pub acknowledges: Option<u64>,
}

/// Where writes go, and how they are spelt.
pub(super) struct Target {
    pub address: SocketAddr,
    /// Opens a connection's protocol, and appends its greeting.
    pub protocol: fn(&mut Vec<u8>) -> Box<dyn Protocol>,
}

/// A load in which every write was acknowledged.
pub(super) struct Run {
    pub acknowledged: u64,
    pub per_second: f64,
    pub latencies: Latencies,
}

impl Target {
    /// Keeps every connection's pipeline full.
    pub fn flood(&self, shape: Shape, time: Duration) -> Result<Run> {
        self.drive(shape, time, |_, now| (now < time).then_some(now))
    }

    /// Writes on a schedule, from which latencies count.
    pub fn pace(&self, rate: u64, time: Duration) -> Result<Run> {
        let Pace::Open(schedule) = Pace::per_second(rate) else {
            unreachable!("a rate makes an open loop")
        };
        self.drive(PACED, time, |index, _| {
            Some(schedule.time_of(index)).filter(|&due| due < time)
        })
    }

    pub fn write_once(&self) -> Result<()> {
        let only_the_first = |index, now| (index == 0).then_some(now);
        (self.drive(ONE_AT_A_TIME, Duration::ZERO, only_the_first)).map(drop)
    }

    /// `due` tells from a write's index and the present time when it is to be sent, if at all.
    fn drive(
        &self,
        shape: Shape,
        time: Duration,
        due: impl Fn(u64, Duration) -> Option<Duration>,
    ) -> Result<Run> {
        let connections = (0..shape.connections).map(|_| Connection::open(self));
        let mut connections = connections.collect::<Result<Vec<_>>>()?;
        let workload = Workload::default();
        let (mut encoder, mut latencies) = (Encoder::new(workload), Latencies::new(3));
        let (origin, mut sent, mut heard) = (Instant::now(), 0, Duration::ZERO);
        loop {
            interrupt::check()?;
            let now = origin.elapsed();
            for connection in &mut connections {
                while connection.outstanding < shape.depth
                    && let Some(due) = due(sent, now).filter(|&due| due <= now)
                {
                    let value = encoder.value(sent).try_into()?;
                    connection.push(due, &workload.operation(sent).1, value);
                    sent += 1;
                }
                connection.flush()?;
            }
            let next = due(sent, now);
            if next.is_none() && connections.iter().all(|it| it.outstanding == 0) {
                break;
            }
            let is_silent = now >= heard + SILENCE;
            ensure!(!is_silent, "it acknowledged nothing for {SILENCE:?}");
            let pause = next.filter(|&due| due > now);
            let pause = pause.map_or(LONGEST_WAIT, |due| due.saturating_sub(origin.elapsed()));
            for index in readable(&connections, pause.min(LONGEST_WAIT))? {
                connections[index].receive(origin, |now, due| {
                    latencies.record(now - due, 1);
                    heard = now;
                })?;
            }
        }
        ensure!(sent > 0, "there was no time for a write");
        Ok(Run {
            acknowledged: sent,
            per_second: per_second(sent, heard.max(time)),
            latencies,
        })
    }
}

fn readable(connections: &[Connection], limit: Duration) -> Result<Vec<usize>> {
    let sockets = connections.iter().map(|it| &it.socket);
    let mut sockets = Vec::from_iter(sockets.map(|it| PollFd::new(it, PollFlags::IN)));
    match poll(&mut sockets, Some(&limit.try_into()?)) {
        Ok(_) | Err(Errno::INTR) => {}
        Err(error) => return Err(error.into()),
    }
    let is_ready = |&index: &usize| !sockets[index].revents().is_empty();
    Ok((0..sockets.len()).filter(is_ready).collect())
}

struct Connection {
    socket: TcpStream,
    protocol: Box<dyn Protocol>,
    output: Vec<u8>,
    input: Vec<u8>,
    filled: usize,
    /// When each write from `oldest` on was due, until it is acknowledged.
    pending: VecDeque<Option<Duration>>,
    oldest: u64,
    outstanding: usize,
}

impl Connection {
    fn open(target: &Target) -> Result<Self> {
        let socket = TcpStream::connect(target.address).context("cannot connect")?;
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(SILENCE))?;
        let mut output = Vec::new();
        Ok(Self {
            socket,
            protocol: (target.protocol)(&mut output),
            output,
            input: vec![0; INPUT_BYTES],
            filled: 0,
            pending: VecDeque::new(),
            oldest: 0,
            outstanding: 0,
        })
    }

    fn push(&mut self, due: Duration, key: &Key, value: &[u8; 8]) {
        let number = self.oldest + self.pending.len() as u64;
        self.protocol.write(number, key, value, &mut self.output);
        self.pending.push_back(Some(due));
        self.outstanding += 1;
    }

    fn flush(&mut self) -> Result<()> {
        self.socket.write_all(&self.output).context("cannot send")?;
        self.output.clear();
        Ok(())
    }

    /// Reads once, and tells for each acknowledged write the time now and when it was due.
    fn receive(&mut self, origin: Instant, mut tell: impl FnMut(Duration, Duration)) -> Result<()> {
        ensure!(self.filled < INPUT_BYTES, "it sent an endless message");
        let count = self.socket.read(&mut self.input[self.filled..])?;
        ensure!(count > 0, "it closed the connection");
        let (now, end, mut start) = (origin.elapsed(), self.filled + count, 0);
        while let Some(message) = (self.protocol).read(&self.input[start..end], &mut self.output)? {
            start += message.length;
            if let Some(number) = message.acknowledges {
                let due = self.settle(number);
                let due = due.context("it acknowledged a write that was not waiting")?;
                tell(now, due);
            }
        }
        self.input.copy_within(start..end, 0);
        self.filled = end - start;
        Ok(())
    }

    fn settle(&mut self, number: u64) -> Option<Duration> {
        let place = number.checked_sub(self.oldest)?;
        let due = self.pending.get_mut(place as usize)?.take()?;
        self.outstanding -= 1;
        while self.pending.front() == Some(&None) {
            self.pending.pop_front();
            self.oldest += 1;
        }
        Some(due)
    }
}

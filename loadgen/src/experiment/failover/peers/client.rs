//! A client of another system that waits for no timeout.
//!
//! It writes on a schedule to one node. When nothing is acknowledged, it also tries all the others,
//! and stays with the first that answers. Each node has a thread, so a silent one holds nothing up.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::event::{PollFd, PollFlags, poll};

use super::peer::Peer;
use crate::compare::peers::Protocol;
use crate::interrupt::{Probe, wait_for};
use crate::load::{Encoder, Pace, Plan, Schedule, Workload};
use crate::measure::{Cohort, Measurements};
use crate::testbed::PATIENCE;

/// After this long without an acknowledgement, the other nodes are tried.
const SILENCE: Duration = Duration::from_millis(10);
/// How often they are tried, and a broken connection is made again.
const RETRY: Duration = Duration::from_millis(2);
/// Bounds what a thread waits for its own node.
const SOCKET_TIME: Duration = Duration::from_millis(500);
/// Writes that are more overdue than this many are left out, so that a burst stays small.
const MAX_BURST: u64 = 1024;

pub(super) struct Client(Arc<Shared>);

struct Shared {
    origin: Instant,
    plan: Plan,
    schedule: Schedule,
    protocol: fn(&mut Vec<u8>) -> Box<dyn Protocol>,
    state: Mutex<State>,
}

struct State {
    measurements: Measurements,
    /// The node that gets the scheduled writes.
    target: usize,
    /// The index of the next of them.
    next: u64,
    /// When the newest write that is acknowledged was sent.
    newest_served: Duration,
    is_over: bool,
}

impl Client {
    pub fn start(peer: &Peer, nodes: &[SocketAddr], target: usize, rate: u64) -> Result<Self> {
        let pace @ Pace::Open(schedule) = Pace::per_second(rate) else {
            unreachable!("a rate makes an open loop")
        };
        // For the tick and the intervals that Baton's load has.
        let plan = Plan::new(Workload::default(), pace, Duration::ZERO);
        let client = Self(Arc::new(Shared {
            origin: Instant::now(),
            plan,
            schedule,
            protocol: peer.protocol,
            state: Mutex::new(State {
                measurements: Measurements::new(1, plan.interval),
                target,
                next: 0,
                newest_served: Duration::ZERO,
                is_over: false,
            }),
        }));
        for (node, &address) in nodes.iter().enumerate() {
            let (shared, thread) = (Arc::clone(&client.0), thread::Builder::new());
            thread.name("load".into()).spawn(move || {
                // A connection that breaks, or on which a write is refused, is just made again.
                while shared.converse(node, address).is_err() && !shared.state().is_over {
                    thread::sleep(RETRY);
                }
            })?;
        }
        Ok(client)
    }

    pub fn now(&self) -> Duration {
        self.0.origin.elapsed()
    }

    /// Waits until a write that is sent from now on has been acknowledged.
    pub fn await_service(&self) -> Result<()> {
        let now = self.now();
        wait_for("a write to be acknowledged", PATIENCE, || {
            Ok(match self.0.state().newest_served > now {
                true => Probe::Ready(()),
                false => Probe::Pending("no node takes it".into()),
            })
        })
    }

    pub fn finish(self) -> Measurements {
        self.0.state().measurements.clone()
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.0.state().is_over = true;
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Serves one connection, until it fails or the client ends.
    fn converse(&self, node: usize, address: SocketAddr) -> Result<()> {
        let mut socket = TcpStream::connect_timeout(&address, SOCKET_TIME)?;
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(SOCKET_TIME))?;
        let (mut output, mut input, mut buffer) = (Vec::new(), Vec::new(), vec![0; 64 << 10]);
        let mut protocol = (self.protocol)(&mut output);
        let (workload, mut encoder) = (self.plan.workload, Encoder::new(self.plan.workload));
        // When each write on this connection was sent.
        let (mut sent, mut next_turn) = (Vec::new(), Duration::ZERO);
        while !self.state().is_over {
            let now = self.origin.elapsed();
            if now >= next_turn {
                let (due, wait) = self.take_due(node, now);
                for index in due {
                    let (key, value) = (workload.operation(index).1, encoder.value(index));
                    protocol.write(sent.len() as u64, &key, value.try_into()?, &mut output);
                    sent.push(now);
                }
                next_turn = now + wait;
            }
            socket.write_all(&output)?;
            output.clear();
            let wait = next_turn.saturating_sub(self.origin.elapsed());
            if poll(
                &mut [PollFd::new(&socket, PollFlags::IN)],
                Some(&wait.try_into()?),
            )? == 0
            {
                continue;
            }
            let count = socket.read(&mut buffer)?;
            ensure!(count > 0, "it closed the connection");
            input.extend_from_slice(&buffer[..count]);
            let mut used = 0;
            while let Some(message) = protocol.read(&input[used..], &mut output)? {
                used += message.length;
                if let Some(&at) = message.acknowledges.and_then(|it| sent.get(it as usize)) {
                    self.record(node, at);
                }
            }
            input.drain(..used);
        }
        Ok(())
    }

    /// The writes that `node` gets now, and how long until its next turn.
    fn take_due(&self, node: usize, now: Duration) -> (std::ops::Range<u64>, Duration) {
        let mut state = self.state();
        let due = self.schedule.count_before(now).max(state.next);
        if state.target == node {
            let first = std::mem::replace(&mut state.next, due);
            return (
                first.max(due.saturating_sub(MAX_BURST))..due,
                self.plan.tick,
            );
        }
        match (state.measurements.last_acknowledgement() + SILENCE).checked_sub(now) {
            Some(left) => (due..due, left),
            None => (due..due + 1, RETRY),
        }
    }

    fn record(&self, node: usize, sent: Duration) {
        let mut state = self.state();
        // Read under the lock, since the times of the measurements must not go back.
        let now = self.origin.elapsed();
        if now > state.measurements.last_acknowledgement() + SILENCE {
            state.target = node;
        }
        let cohort = Cohort {
            scheduled: sent,
            count: 1,
        };
        state.measurements.acknowledged(0, now, &[cohort]);
        state.newest_served = state.newest_served.max(sent);
    }
}

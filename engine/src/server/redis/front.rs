//! One thread's connections, and whose turn it is.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant};

use baton_core::replica::Backlog;
use baton_netio::Watch;
use crossbeam::channel::Receiver;
use mio::{Events, Poll, Token};

use super::Shared;
use super::commands::Client;
use super::connection::{Connection, Next, Turn};
use super::connector::ShardConnector;
use super::lane::Lanes;
use super::memory::Memory;
use super::porter::{Arrival, Porter};
use super::socket::Socket;
use crate::runtime::Notifier;
use crate::shard::FrontEnd;

/// After this many connections, or bytes, the thread's shards get their turn.
const PASS_CONNECTIONS: usize = 64;
const PASS_BYTES: usize = 256 << 10;

const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// Notes that the poller has events, so that other passes need not ask it.
struct Alarm {
    has_rung: AtomicBool,
    notifier: Arc<Notifier>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, Ordering::Relaxed);
        self.notifier.notify();
    }
}

/// Seats that wait for something, each at most once, in the order that they came.
#[derive(Default)]
struct Line {
    seats: VecDeque<usize>,
    is_in: Vec<bool>,
}

impl Line {
    fn push(&mut self, seat: usize) {
        self.is_in.resize(self.is_in.len().max(seat + 1), false);
        if !std::mem::replace(&mut self.is_in[seat], true) {
            self.seats.push_back(seat);
        }
    }

    fn pop(&mut self) -> Option<usize> {
        (self.seats.pop_front()).inspect(|&seat| self.is_in[seat] = false)
    }
}

pub(super) struct Front {
    shared: Arc<Shared>,
    /// Declared before the poller, so that it is dropped while the descriptor is open.
    watch: Watch<RawFd>,
    poll: Poll,
    events: Events,
    alarm: Arc<Alarm>,
    alarm_waker: Waker,
    /// One of the threads accepts for all.
    porter: Option<Porter>,
    arrivals: Receiver<Arrival>,
    seats: Vec<Option<Box<Connection>>>,
    free_seats: Vec<usize>,
    ready: Line,
    starved: Line,
    lanes: Lanes,
    memory: Memory,
    swept: Instant,
    is_stopping: bool,
}

impl Front {
    pub fn new(
        shared: Arc<Shared>,
        connector: ShardConnector,
        notifier: Arc<Notifier>,
        mut porter: Option<Porter>,
        arrivals: Receiver<Arrival>,
    ) -> io::Result<Self> {
        let poll = Poll::new()?;
        (porter.iter_mut()).try_for_each(|porter| porter.register(poll.registry()))?;
        let has_rung = AtomicBool::new(true);
        let alarm = Arc::new(Alarm { has_rung, notifier });
        Ok(Self {
            lanes: Lanes::new(shared.clone(), connector),
            shared,
            watch: Watch::new(poll.as_raw_fd())?,
            poll,
            events: Events::with_capacity(1024),
            alarm_waker: alarm.clone().into(),
            alarm,
            porter,
            arrivals,
            seats: Vec::new(),
            free_seats: Vec::new(),
            ready: Line::default(),
            starved: Line::default(),
            memory: Memory::default(),
            swept: Instant::now(),
            is_stopping: false,
        })
    }

    fn take_events(&mut self, now: Instant) {
        if !self.alarm.has_rung.swap(false, Ordering::Relaxed) {
            return;
        }
        // After an interruption the events are still there, and the alarm rings again.
        _ = self.poll.poll(&mut self.events, Some(Duration::ZERO));
        for event in &self.events {
            let Token(seat) = event.token();
            if let Some(Some(connection)) = self.seats.get_mut(seat) {
                connection.handle_event(event);
                self.ready.push(seat);
            } else if let Some(porter) = &mut self.porter {
                porter.handle_event(now);
            }
        }
        self.watch.arm(&mut Context::from_waker(&self.alarm_waker));
    }

    fn admit(&mut self, Arrival { id, stream, permit }: Arrival, now: Instant) {
        let seat = self.free_seats.pop().unwrap_or_else(|| {
            self.seats.push(None);
            self.seats.len() - 1
        });
        match Socket::new(
            stream,
            self.shared.tls.as_ref(),
            self.poll.registry(),
            Token(seat),
        ) {
            Ok(socket) => {
                let client = Client::new(id, &self.shared);
                self.seats[seat] = Some(Box::new(Connection::new(socket, client, permit, now)));
                self.ready.push(seat);
            }
            Err(error) => {
                tracing::debug!("cannot take a Redis client: {error}");
                self.free_seats.push(seat);
            }
        }
    }

    fn serve(&mut self, now: Instant) {
        let mut turn = Turn {
            shared: &self.shared,
            lanes: &mut self.lanes,
            memory: &mut self.memory,
            now,
            moved: 0,
        };
        for _ in 0..self.ready.seats.len().min(PASS_CONNECTIONS) {
            let seat = self.ready.pop().expect("they were counted");
            let Some(connection) = &mut self.seats[seat] else {
                continue;
            };
            match connection.advance(seat, &mut turn) {
                Next::Event => {}
                Next::Soon => self.ready.push(seat),
                Next::Memory => self.starved.push(seat),
                Next::Never => {
                    let connection = self.seats[seat].take().expect("it has just had its turn");
                    connection.close(turn.memory);
                    self.free_seats.push(seat);
                }
            }
            if turn.moved >= PASS_BYTES {
                break;
            }
        }
    }

    fn sweep(&mut self, now: Instant) {
        self.swept = now;
        let is_short = !self.starved.seats.is_empty();
        for (seat, place) in self.seats.iter_mut().enumerate() {
            let must_go = |it: &mut Box<Connection>| {
                it.has_overstayed(now) || (is_short && it.is_hoarding(now))
            };
            if let Some(connection) = place.take_if(must_go) {
                if !connection.is_finished() {
                    tracing::warn!("closed a stalled Redis client whose memory others need");
                }
                connection.close(&mut self.memory);
                self.free_seats.push(seat);
            }
        }
    }

    fn is_finished(&self) -> bool {
        self.seats.iter().flatten().all(|it| it.is_finished())
    }
}

impl FrontEnd for Front {
    fn pass(&mut self, cx: &mut Context<'_>, now: Instant) -> Backlog {
        self.take_events(now);
        let has_callers = (self.porter.as_mut()).is_some_and(|porter| porter.accept(now));
        while let Ok(arrival) = self.arrivals.try_recv() {
            if !self.is_stopping {
                self.admit(arrival, now);
            }
        }
        let age = now - self.shared.started;
        self.lanes.receive(cx, age, |claim, result| {
            let connection = self.seats[claim.seat].as_mut();
            if let Some(connection) = connection.filter(|it| it.id() == claim.id) {
                connection.land(claim.place, result, now);
                self.ready.push(claim.seat);
            }
        });
        let used = self.memory.used();
        self.serve(now);
        self.lanes.transmit(cx);
        let is_sweep_due = now - self.swept >= SWEEP_INTERVAL;
        if is_sweep_due {
            self.sweep(now);
        }
        if is_sweep_due || self.memory.used() < used {
            std::iter::from_fn(|| self.starved.pop()).for_each(|seat| self.ready.push(seat));
        }
        if self.is_stopping && self.is_finished() {
            self.lanes.close(cx);
        }
        Backlog::remains_if(has_callers || !self.ready.seats.is_empty())
    }

    fn wind_down(&mut self) -> bool {
        if !std::mem::replace(&mut self.is_stopping, true) {
            self.porter = None;
            for (seat, connection) in self.seats.iter_mut().enumerate() {
                connection.iter_mut().for_each(|it| it.wind_down());
                self.ready.push(seat);
            }
        }
        self.is_finished()
    }
}

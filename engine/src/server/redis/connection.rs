//! One client's connection: reading, planning, waiting and replying, in turn.

use std::io;
use std::time::{Duration, Instant};

use mio::event::Event;

use super::Shared;
use super::commands::{Client, Flow};
use super::input::Input;
use super::lane::{Claim, Lanes};
use super::memory::Memory;
use super::output::Output;
use super::plan::{Place, Plan};
use super::render::Canvas;
use super::request::{Parsed, Parser};
use super::segment::Segment;
use super::socket::Socket;
use crate::ClientError;
use crate::runtime::Permit;

/// A batch closes at this many commands, or bytes.
const BATCH_COMMANDS: usize = 1024;
const BATCH_BYTES: usize = 64 << 10;

/// How long a client may go on sending after its last reply. Closing at once
/// could reset the connection before it has read that reply.
const FAREWELL: Duration = Duration::from_secs(2);

/// A client that holds shared memory must move this many bytes in each
/// [`CLIENT_STALL`], or it loses its connection when others need the memory.
const HEADWAY_BYTES: usize = 64 << 10;
const CLIENT_STALL: Duration = Duration::from_secs(2);

/// The same for one that itself waits for memory, in case all wait for each other.
const MEMORY_STALL: Duration = Duration::from_secs(10);

/// What a thread lends to the connection whose turn it is.
pub(super) struct Turn<'a> {
    pub shared: &'a Shared,
    pub lanes: &'a mut Lanes,
    pub memory: &'a mut Memory,
    pub now: Instant,
    /// Bytes read and written so far.
    pub moved: usize,
}

/// When a connection needs its next turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
    /// On an event or an answer.
    Event,
    Soon,
    Memory,
    Never,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    /// The batch under way is the last.
    Closing,
    /// All is sent, and input is thrown away until this time.
    Lingering(Instant),
}

pub(super) struct Connection {
    socket: Socket,
    input: Input,
    parser: Parser,
    /// If no whole request is left in the input, the least that the next one takes.
    need: Option<usize>,
    client: Client,
    plan: Plan,
    output: Output,
    phase: Phase,
    charged: usize,
    is_starved: bool,
    /// When it last made headway, and the bytes moved since.
    headway: (Instant, usize),
    _permit: Permit,
}

impl Connection {
    pub fn new(socket: Socket, client: Client, permit: Permit, now: Instant) -> Self {
        Self {
            socket,
            input: Input::default(),
            parser: Parser::default(),
            need: Some(0),
            client,
            plan: Plan::default(),
            output: Output::default(),
            phase: Phase::Serving,
            charged: 0,
            is_starved: false,
            headway: (now, 0),
            _permit: permit,
        }
    }

    pub fn id(&self) -> u64 {
        self.client.id
    }

    pub fn handle_event(&mut self, event: &Event) {
        self.socket.handle_event(event);
    }

    pub fn land(&mut self, place: Place, result: Result<&[u8], &ClientError>, now: Instant) {
        self.plan.segments[usize::from(place)].land(result);
        self.headway = (now, 0);
    }

    /// Takes no more commands.
    pub fn wind_down(&mut self) {
        if self.phase == Phase::Serving {
            self.phase = Phase::Closing;
        }
    }

    /// Whether it owes its client nothing more.
    pub fn is_finished(&self) -> bool {
        matches!(self.phase, Phase::Lingering(_))
    }

    pub fn has_overstayed(&self, now: Instant) -> bool {
        matches!(self.phase, Phase::Lingering(until) if until <= now)
    }

    /// Whether it holds shared memory, and gets nowhere with it.
    pub fn is_hoarding(&self, now: Instant) -> bool {
        let patience = if self.is_starved {
            MEMORY_STALL
        } else {
            CLIENT_STALL
        };
        self.charged > Memory::OWN_BYTES
            && now - self.headway.0 >= patience
            && !self.plan.segments.iter().any(Segment::is_in_flight)
    }

    pub fn close(mut self, memory: &mut Memory) {
        memory.charge(&mut self.charged, 0);
    }

    /// Does what can be done with one read and one write.
    pub fn advance(&mut self, seat: usize, turn: &mut Turn<'_>) -> Next {
        let (moved, was_starved) = (turn.moved, std::mem::take(&mut self.is_starved));
        let was_small = self.charged <= Memory::OWN_BYTES;
        let next = self.serve(seat, turn).unwrap_or(Next::Never);
        self.recharge(turn.memory);
        self.headway.1 += turn.moved - moved;
        if was_small || self.headway.1 >= HEADWAY_BYTES || (was_starved && !self.is_starved) {
            self.headway = (turn.now, 0);
        }
        next
    }

    fn serve(&mut self, seat: usize, turn: &mut Turn<'_>) -> io::Result<Next> {
        if self.is_finished() {
            return self.linger(turn);
        }
        let limit = turn.memory.output_limit(self.client.is_authenticated);
        self.render(turn, limit);
        if self.phase == Phase::Serving && self.plan.steps.is_empty() && self.output.len() < limit {
            self.read(turn)?;
            self.plan_batch(turn.shared)?;
            self.render(turn, limit);
        }
        let was_blocked = self.output.len() >= limit;
        if !was_blocked {
            self.launch(seat, turn);
        }
        let written = self.socket.write(self.output.bytes())?;
        self.output.consume(written);
        turn.moved += written;

        let is_between_batches = self.plan.steps.is_empty();
        let is_sent = self.output.len() == 0 && !self.socket.has_unsent();
        if self.phase == Phase::Closing && is_between_batches && is_sent {
            self.socket.finish()?;
            self.phase = Phase::Lingering(turn.now + FAREWELL);
            return Ok(Next::Soon);
        }
        let has_input = self.need.is_none() || self.socket.is_readable();
        let can_start = self.phase == Phase::Serving && is_between_batches && has_input;
        Ok(if self.is_starved {
            Next::Memory
        } else if self.output.len() < limit && (was_blocked || can_start) {
            Next::Soon
        } else {
            Next::Event
        })
    }

    fn render(&mut self, turn: &Turn<'_>, limit: usize) {
        if self.plan.steps.is_empty() {
            return;
        }
        let mut canvas = Canvas {
            out: &mut self.output,
            watches: &mut self.client.watches,
            shards: turn.shared.cluster.shards,
        };
        self.plan.render(&mut canvas, limit);
        if self.plan.steps.is_empty() {
            self.plan.recycle();
        }
    }

    fn read(&mut self, turn: &mut Turn<'_>) -> io::Result<()> {
        let Some(need) = self.need.filter(|_| self.socket.is_readable()) else {
            return Ok(());
        };
        self.recharge(turn.memory);
        let take = |bytes| turn.memory.take(&mut self.charged, bytes);
        if !self.input.prepare(need, take) {
            self.is_starved = true;
            return Ok(());
        }
        match self.input.fill(&mut self.socket)? {
            None => {}
            Some(0) => self.phase = Phase::Closing,
            Some(count) => {
                turn.moved += count;
                self.need = None;
            }
        }
        Ok(())
    }

    fn plan_batch(&mut self, shared: &Shared) -> io::Result<()> {
        let (mut commands, mut bytes) = (0, 0);
        while self.need.is_none()
            && commands < BATCH_COMMANDS
            && bytes + self.plan.literals.len() + self.plan.nested_bytes < BATCH_BYTES
        {
            let flow = match (self.parser).parse(self.input.bytes(), self.client.is_authenticated) {
                Ok(Parsed::Whole(args, len)) => {
                    let flow = self.client.execute(args, &mut self.plan, shared);
                    self.input.consume(len);
                    (commands, bytes) = (commands + 1, bytes + len);
                    flow
                }
                Ok(Parsed::Partial(need)) => {
                    self.need = Some(need);
                    break;
                }
                Err(refusal) => {
                    self.plan.close_reply(Err(refusal));
                    Flow::Quit
                }
            };
            match flow {
                Flow::Continue => continue,
                Flow::EndBatch => {}
                Flow::Quit => self.phase = Phase::Closing,
                Flow::Abort => return Err(io::ErrorKind::InvalidData.into()),
            }
            break;
        }
        if self.input.bytes().is_empty() {
            self.need = Some(0);
        }
        if commands > 0 {
            self.parser.trim();
            self.input.trim();
        }
        Ok(())
    }

    fn launch(&mut self, seat: usize, turn: &mut Turn<'_>) {
        let Some(awaited) = self.plan.awaited() else {
            return;
        };
        self.recharge(turn.memory);
        for (place, segment) in (0..).zip(&mut self.plan.segments) {
            if !segment.is_due(place == awaited) {
                continue;
            }
            let (shard, id) = (segment.shard, self.client.id);
            match segment.launch(|bytes| turn.memory.take(&mut self.charged, bytes)) {
                Some((path, series)) => {
                    (turn.lanes).submit(shard, path, &series, Claim { seat, id, place });
                }
                None => self.is_starved = true,
            }
        }
    }

    fn linger(&mut self, turn: &mut Turn<'_>) -> io::Result<Next> {
        if !self.socket.is_readable() {
            return Ok(Next::Event);
        }
        let count = self.socket.read(&mut [0; 16 << 10])?;
        turn.moved += count.unwrap_or(0);
        Ok(if count == Some(0) {
            Next::Never
        } else {
            Next::Soon
        })
    }

    fn recharge(&mut self, memory: &mut Memory) {
        let requests = self.input.size() + self.parser.size() + self.client.size();
        memory.charge(
            &mut self.charged,
            requests + self.plan.size() + self.output.len(),
        );
    }
}

//! One client's connection: reading, parsing, waiting and replying.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use baton_client::ClientError;
use mio::event::Event;

use super::batch_queue::BatchQueue;
use super::commands::{Client, Flow, execute};
use super::gatherer::Gatherer;
use super::input::Input;
use super::mail::{Mail, Mailboxes, Requester};
use super::memory::Memory;
use super::outages::Outages;
use super::outgoing::{Outgoing, SUBSCRIBER_BYTES};
use super::pubsub::{Pending, WaitingBytes};
use super::request::{Parsed, Parser};
use super::shard_ops::Path;
use super::shared::{LOGIN_TIME, Shared};
use super::socket::Socket;
use super::stall::{Progress, Stall};
use crate::runtime::Permit;

/// A batch closes at this many commands, or bytes.
const BATCH_COMMANDS: usize = 1024;
const BATCH_BYTES: usize = 64 << 10;

/// How long a client may go on sending after its last reply. Closing at once
/// could reset the connection before it has read that reply.
const LINGER: Duration = Duration::from_secs(2);

/// What a connection borrows from its thread while it is served.
pub(super) struct Resources<'a> {
    pub shared: &'a Shared,
    pub gatherer: &'a mut Gatherer,
    pub mail: &'a Mailboxes,
    pub memory: &'a mut Memory,
    pub waiting: &'a WaitingBytes,
    pub now: Instant,
    /// Bytes read and written so far.
    pub moved: usize,
}

/// When a connection is to be served next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
    /// On an event or an answer.
    Event,
    Soon,
    Memory,
    Never,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Serving,
    /// The batches under way are the last.
    Closing,
    /// All is sent, and input is thrown away until this time.
    Lingering(Instant),
    /// It has missed a message, and only closing can tell it so.
    Overrun,
}

pub(super) struct Connection {
    socket: Socket,
    input: Input,
    parser: Parser,
    /// If no whole request is left in the input, the least that the next one takes.
    need: Option<usize>,
    client: Client,
    batches: BatchQueue,
    outages: Outages,
    output: Outgoing,
    state: State,
    charged: usize,
    is_starved: bool,
    progress: Progress,
    admitted: Instant,
    last_request: Instant,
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
            batches: BatchQueue::default(),
            outages: Outages::default(),
            output: Outgoing::default(),
            state: State::Serving,
            charged: 0,
            is_starved: false,
            progress: Progress::new(now),
            admitted: now,
            last_request: now,
            _permit: permit,
        }
    }

    pub fn id(&self) -> u64 {
        self.client.id
    }

    /// When a request last began or ended. The bytes between may long have waited in the socket.
    pub fn last_request(&self) -> Instant {
        self.last_request
    }

    /// Whether all that it wants is the answer to one command, which has arrived whole.
    pub fn awaits_one_answer(&self) -> bool {
        self.batches.steps() == 1 && self.input.bytes().is_empty() && self.output.len() == 0
    }

    pub fn handle_event(&mut self, event: &Event) {
        self.socket.handle_event(event);
    }

    pub fn complete(&mut self, to: Requester, result: Result<&[u8], &ClientError>, now: Instant) {
        let shard_ops = &mut self.batches.get(to.batch).by_shard[usize::from(to.place)];
        shard_ops.complete(result);
        shard_ops.review_deferral(now);
        if let Err(error) = result
            && (self.need.is_none() || self.socket.is_readable())
        {
            self.outages.note(shard_ops.shard, error, now);
        }
        self.progress = Progress::new(now);
    }

    /// Takes a message for its subscriptions, or word that it has missed one.
    pub fn receive(&mut self, message: Option<Pending>) {
        match message {
            _ if self.state != State::Serving => {}
            Some(message) if self.output.len() <= SUBSCRIBER_BYTES => {
                self.output.push_message(message)
            }
            _ => self.overrun(),
        }
    }

    /// The bytes that wait for it, and that count for its thread's subscribers.
    pub fn backlog(&self) -> usize {
        self.output.len() - self.output.own_bytes()
    }

    /// Frees its messages, and has it closed.
    pub fn overrun(&mut self) {
        tracing::warn!(
            client = self.id(),
            "closed a Redis subscriber that would have missed a message"
        );
        (self.state, self.output) = (State::Overrun, Outgoing::default());
    }

    /// Takes no more commands.
    pub fn wind_down(&mut self) {
        if self.state == State::Serving {
            self.state = State::Closing;
        }
    }

    /// Whether it owes its client nothing more.
    pub fn is_finished(&self) -> bool {
        matches!(self.state, State::Lingering(_))
    }

    /// Whether its client has lingered or failed to log in for too long, or has vanished.
    pub fn has_expired(&mut self, now: Instant) -> bool {
        matches!(self.state, State::Lingering(until) if until <= now)
            || (!self.client.is_authenticated && now - self.admitted >= LOGIN_TIME)
            || self.socket.has_vanished(now)
    }

    /// How much of the shared memory it holds.
    pub fn shared_bytes(&self) -> usize {
        Memory::shared_part(self.charged)
    }

    /// Whether it holds shared memory and gets nowhere with it, and why.
    pub fn stall(&self, now: Instant) -> Option<Stall> {
        let is_stalled = self.shared_bytes() > 0
            && self.progress.has_stalled(now)
            && !self.batches.is_any_in_flight();
        is_stalled.then_some(match self.is_starved && self.output.len() == 0 {
            true => Stall::Memory,
            false => Stall::Client,
        })
    }

    /// Writes what a slow reader has made room for, which counts as progress. Returns whether the
    /// connection is to be served.
    pub fn write_if_possible(&mut self, now: Instant) -> bool {
        if self.output.len() == 0 {
            return false;
        }
        self.socket.assume_writable();
        !matches!(self.write(now), Ok(0))
    }

    /// Gives its memory back, before it is dropped.
    pub fn release(&mut self, memory: &mut Memory) {
        memory.charge(&mut self.charged, 0);
    }

    /// Does what can be done with one read and one write.
    pub fn advance(&mut self, index: usize, resources: &mut Resources<'_>) -> Next {
        let was_starved = std::mem::take(&mut self.is_starved);
        let was_small = self.shared_bytes() == 0;
        let next = self.serve(index, resources).unwrap_or(Next::Never);
        self.recharge(resources.memory);
        if was_small || (was_starved && !self.is_starved) {
            self.progress = Progress::new(resources.now);
        }
        next
    }

    fn serve(&mut self, index: usize, resources: &mut Resources<'_>) -> io::Result<Next> {
        match self.state {
            State::Lingering(_) => return self.linger(resources),
            State::Overrun => return Ok(Next::Never),
            State::Serving | State::Closing => {}
        }
        let limit = resources.memory.output_limit(self.client.is_authenticated);
        self.render(resources, limit);
        if self.state == State::Serving && self.batches.has_room() && self.output.len() < limit {
            self.read(resources)?;
            self.parse_batch(resources)?;
            self.render(resources, limit);
        }
        let was_blocked = self.output.len() >= limit;
        let has_failed = !was_blocked && self.send_series(index, resources);
        resources.moved += self.write(resources.now)?;

        let is_sent = self.output.len() == 0 && !self.socket.has_unsent();
        if self.state == State::Closing && self.batches.is_empty() && is_sent {
            self.socket.finish()?;
            self.state = State::Lingering(resources.now + LINGER);
            return Ok(Next::Soon);
        }
        let has_input = self.need.is_none() || self.socket.is_readable();
        let can_start = self.state == State::Serving && self.batches.has_room() && has_input;
        Ok(if self.is_starved {
            Next::Memory
        } else if self.output.can_write_more()
            || (self.output.len() < limit && (was_blocked || can_start || has_failed))
        {
            Next::Soon
        } else {
            Next::Event
        })
    }

    fn write(&mut self, now: Instant) -> io::Result<usize> {
        let written = self.output.write(&mut self.socket)?;
        self.progress.add(written, now);
        Ok(written)
    }

    fn render(&mut self, resources: &Resources<'_>, limit: usize) {
        self.output.reply(limit, resources.waiting, |out, limit| {
            self.batches
                .render(&mut self.client.reply_target(out, resources.shared), limit);
        });
        if self.client.subscriptions.take_new() {
            resources.mail.post_to_all(|| Mail::Subscribed);
        }
    }

    fn read(&mut self, resources: &mut Resources<'_>) -> io::Result<()> {
        let Some(need) = self.need.filter(|_| self.socket.is_readable()) else {
            return Ok(());
        };
        self.recharge(resources.memory);
        let take = |bytes| resources.memory.take(&mut self.charged, bytes);
        if !self.input.prepare(need, take) {
            self.is_starved = true;
            return Ok(());
        }
        match self.input.fill(&mut self.socket)? {
            None => {}
            Some(0) => self.state = State::Closing,
            Some(count) => {
                resources.moved += count;
                self.progress.add(count, resources.now);
                if count == self.input.bytes().len() {
                    self.last_request = resources.now;
                }
                self.need = None;
            }
        }
        Ok(())
    }

    fn parse_batch(&mut self, resources: &Resources<'_>) -> io::Result<()> {
        let shared = resources.shared;
        if self.need.is_some() {
            return Ok(());
        }
        let (mut batch, mut commands, mut bytes) = (self.batches.start(), 0, 0);
        let mut blocks_next = false;
        while self.need.is_none()
            && commands < BATCH_COMMANDS
            && bytes + batch.literals.len() + batch.nested_bytes < BATCH_BYTES
        {
            let flow = match (self.parser).parse(self.input.bytes(), self.client.is_authenticated) {
                Ok(Parsed::Whole(args, len)) => {
                    let flow = execute(&mut self.client, args, &mut batch, shared);
                    self.input.consume(len);
                    (commands, bytes) = (commands + 1, bytes + len);
                    flow
                }
                Ok(Parsed::Partial(need)) => {
                    self.need = Some(need);
                    break;
                }
                Err(refusal) => {
                    batch.close_reply(Err(refusal));
                    Flow::Quit
                }
            };
            match flow {
                Flow::Continue => continue,
                Flow::EndBatch => blocks_next = true,
                Flow::Quit => self.state = State::Closing,
                Flow::Abort => return Err(io::ErrorKind::InvalidData.into()),
            }
            break;
        }
        self.batches.push(batch, blocks_next);
        if self.input.bytes().is_empty() {
            self.need = Some(0);
        }
        if commands > 0 {
            (shared.threads[resources.mail.me()].commands).fetch_add(commands as u64, Relaxed);
            self.last_request = resources.now;
            self.parser.trim();
            self.input.trim();
        }
        Ok(())
    }

    /// Returns whether any has failed instead.
    fn send_series(&mut self, index: usize, resources: &mut Resources<'_>) -> bool {
        if self.batches.is_empty() {
            return false;
        }
        let mut has_failed = false;
        self.recharge(resources.memory);
        for (age, (batch, commands)) in self.batches.numbered().enumerate() {
            let awaited = commands.awaited().filter(|_| age == 0);
            for (place, shard_ops) in (0..).zip(&mut commands.by_shard) {
                let is_in_order = age == 0 || shard_ops.path() == Path::Log;
                if !is_in_order || !shard_ops.is_due(Some(place) == awaited) {
                    continue;
                }
                let (shard, path, id) = (shard_ops.shard, shard_ops.path(), self.client.id);
                if let Some(error) = self.outages.error(shard, resources.now) {
                    shard_ops.complete(Err(&error));
                    has_failed = true;
                    continue;
                }
                let from = Requester {
                    index,
                    id,
                    batch,
                    place,
                };
                match shard_ops.send_series(|bytes| resources.memory.take(&mut self.charged, bytes))
                {
                    Some(series) => {
                        (resources.gatherer).add(shard, path, &series, from, resources.mail)
                    }
                    None => self.is_starved = true,
                }
            }
        }
        has_failed
    }

    fn linger(&mut self, resources: &mut Resources<'_>) -> io::Result<Next> {
        if !self.socket.is_readable() {
            return Ok(Next::Event);
        }
        let count = self.socket.read(&mut [0; 16 << 10])?;
        resources.moved += count.unwrap_or(0);
        let has_ended = count == Some(0);
        Ok(if has_ended { Next::Never } else { Next::Soon })
    }

    fn recharge(&mut self, memory: &mut Memory) {
        let requests = self.input.size() + self.parser.size() + self.client.size();
        let replies = self.batches.size() + self.output.own_bytes();
        memory.charge(&mut self.charged, requests + replies);
    }
}

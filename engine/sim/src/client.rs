//! Drives a client's [`Session`], and gives it work.

use std::time::Duration;

use baton_tuning::{NodeId, ShardId};

use super::application::{Kind, version_of};
use super::checks::stream;
use super::coverage::Seen;
use super::event::Event;
use super::machine::{Command, Op, Reading};
use super::world::World;
use baton_client::internal::{Answers, Failure, Link, Options, Session};
use baton_client::{ClientError, Outcome};
use baton_core::envelope::Rejection;
use baton_core::protocol::{Access, ClientId, Response};
use baton_core::{Input, Version};

/// How a request ended. A write's reading is that after its last command, or the initial one if it
/// may have been too new.
pub type Ending = Result<Reading, ClientError>;

/// The requests that a client makes by itself.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    /// The usual time between two bursts.
    pub pause: Duration,
    pub burst: u8,
    pub read_percent: u8,
}

#[derive(Clone, Copy, Debug)]
enum Token {
    Write(Op),
    Read(Op),
}

pub struct Client {
    index: usize,
    pub shard: ShardId,
    session: Session<Token>,
    link: Option<(NodeId, ClientId)>,
    dials: u64,
    wake: Option<Duration>,
    pub workload: Option<Workload>,
    next_burst: Duration,
    pub unfinished: usize,
    pub endings: Vec<(Op, Ending)>,
}

/// Which client a connection belongs to.
pub fn owner(connection: ClientId) -> usize {
    (connection.0 >> 32) as usize
}

impl Client {
    const MOST_UNFINISHED: usize = 12;

    pub fn new(index: usize, shard: ShardId, options: &Options) -> Self {
        Self {
            index,
            shard,
            session: Session::new(options),
            link: None,
            dials: 0,
            wake: None,
            workload: None,
            next_burst: Duration::ZERO,
            unfinished: 0,
            endings: Vec::new(),
        }
    }

    pub fn node(&self) -> Option<NodeId> {
        self.link.map(|(node, _)| node)
    }

    pub fn ending(&self, op: Op) -> Option<&Ending> {
        let found = self.endings.iter().rfind(|(ended, _)| *ended == op);
        found.map(|(_, ending)| ending)
    }

    pub fn write(&mut self, world: &mut World, items: u8, padding: usize, alarm: u16) -> Op {
        let (client, op) = (self.index as u8, world.checks[self.shard].begin());
        let command = |item| Command {
            client,
            op,
            item,
            alarm,
        };
        let run = (0..items).map(|item| (world.shape.kind).command(command(item).encode(padding)));
        self.unfinished += 1;
        (self.session).write(world.now, run.collect(), items.into(), Token::Write(op));
        op
    }

    pub fn read(&mut self, world: &mut World) -> Op {
        let op = world.checks[self.shard].begin();
        self.unfinished += 1;
        (self.session).read(world.now, Kind::queries(), 1, Token::Read(op));
        op
    }

    /// Asks for a state with all that any client has seen, so it is checked as other reads are.
    pub fn read_locally(&mut self, world: &mut World) -> Op {
        let checks = &mut world.checks[self.shard];
        let (op, seen) = (checks.begin(), checks.steps_seen() as usize);
        let last = checks.agreement.steps()[..seen].last();
        let at_least = last.map(|step| step.slot.next()).unwrap_or_default();
        self.unfinished += 1;
        world.coverage.count(Seen::LocalReads);
        (self.session).read_locally(world.now, Kind::queries(), 1, at_least, Token::Read(op));
        op
    }

    pub fn on_response(&mut self, world: &mut World, from: ClientId, response: Option<Response>) {
        if self.link.is_none_or(|(_, current)| current != from) {
            return;
        }
        trace!(world, "client {} takes {response:?}", self.index);
        match response {
            Some(response) => {
                if matches!(response, Response::Expired { .. }) {
                    world.coverage.count(Seen::SessionsExpired);
                }
                if let Some(node) = self.node().filter(|_| !self.session.is_ready()) {
                    self.session.handle_welcome(world.level_of(node));
                }
                self.session.handle_response(world.now, response);
                self.poll(world);
            }
            None => self.break_link(world),
        }
    }

    pub fn break_link(&mut self, world: &mut World) {
        if self.link.is_some() {
            self.hang_up(world);
            let failure = Failure::Unreachable(String::new());
            self.session.handle_failure(world.now, failure);
            self.poll(world);
        }
    }

    /// Ends the session if it is idle. The next write opens another.
    pub fn close_session(&mut self, world: &mut World) {
        if let Some((node, connection)) = self.link
            && let Some(request) = self.session.close()
        {
            world.send_from_client(node, self.shard, Input::Request(connection, request));
        }
    }

    pub fn on_wake(&mut self, world: &mut World) {
        if self.wake.take_if(|at| *at <= world.now).is_some() {
            self.session.handle_timeout(world.now);
            self.poll(world);
        }
    }

    pub fn poll(&mut self, world: &mut World) {
        if let Some(workload) = self.workload.filter(|_| world.now >= self.next_burst) {
            self.next_burst = world.now + world.about(workload.pause);
            self.submit_burst(world, workload);
        }
        while let Some(link) = self.session.poll_link(world.now) {
            self.hang_up(world);
            if let Link::Connect(node) = link {
                self.dials += 1;
                let connection = ClientId((self.index as u64) << 32 | self.dials);
                self.link = Some((node, connection));
                world.send_from_client(
                    node,
                    self.shard,
                    Input::ClientConnected(connection, Access::Client),
                );
            }
        }
        while let Some(request) = self.session.poll_request(world.now) {
            let (node, connection) = self.link.expect("a request needs a connection");
            world.send_from_client(node, self.shard, Input::Request(connection, request));
        }
        while let Some((token, result)) = self.session.poll_completion() {
            trace!(world, "client {} ends {token:?}: {result:?}", self.index);
            self.unfinished -= 1;
            self.endings.push(match token {
                Token::Write(op) => (op, end_write(world, self.shard, op, result)),
                Token::Read(op) => (op, end_read(world, self.shard, op, result)),
            });
        }
        let due = [
            self.session.poll_timeout(),
            self.workload.map(|_| self.next_burst),
        ];
        if let Some(at) = due.into_iter().flatten().min()
            && self.wake.is_none_or(|wake| at < wake)
        {
            self.wake = Some(at);
            // Events fall on whole microseconds.
            let wait = at.saturating_sub(world.now) + Duration::from_nanos(999);
            world.schedule(wait, Event::WakeClient(self.index));
        }
    }

    fn submit_burst(&mut self, world: &mut World, workload: Workload) {
        let room = Self::MOST_UNFINISHED.saturating_sub(self.unfinished);
        for _ in 0..room.min(world.random.u8(1..=workload.burst).into()) {
            if world.percent(workload.read_percent) {
                if world.shape.kind.is_named() && world.percent(40) {
                    self.read_locally(world);
                } else {
                    self.read(world);
                }
                continue;
            }
            let random = &mut world.random;
            let (items, padding, alarm) = match random.u8(..16) {
                0 => (random.u8(2..=3), random.usize(..300), 0),
                1 => (1, 0, random.u16(1..100)),
                _ => (1, 0, 0),
            };
            self.write(world, items, padding, alarm);
        }
    }

    fn hang_up(&mut self, world: &mut World) {
        if let Some((node, connection)) = self.link.take() {
            world.send_from_client(node, self.shard, Input::ClientGone(connection));
        }
    }
}

fn end_write(
    world: &mut World,
    shard: ShardId,
    op: Op,
    result: Result<Answers, ClientError>,
) -> Ending {
    let answers = result.inspect_err(|error| match error.outcome() {
        Outcome::NotApplied => {
            world.coverage.count(Seen::WritesNotApplied);
            world.checks[shard].outcomes.on_not_applied(op);
        }
        Outcome::Unknown | Outcome::Applied => world.coverage.count(Seen::WritesUnknown),
    })?;
    let (kind, checks) = (world.shape.kind, &mut world.checks[shard]);
    let replies = Vec::from_iter(answers.iter().map(|reply| Some(kind.reply(reply.ok()?))));
    // With its replies lost, a write that needs a later version may have been refused or not.
    let may_be_too_new = kind.is_named() && version_of(op) > Version::FIRST;
    match replies[0] {
        Some(Err(Rejection::TooNew(_))) if may_be_too_new => {
            checks.outcomes.on_not_applied(op);
            world.coverage.count(Seen::CommandsTooNew);
            return Ok(Reading::default());
        }
        None if may_be_too_new => return Ok(Reading::default()),
        _ => {}
    }
    let accepted = |reply: Result<_, _>| reply.expect("outcomes: a sound command is rejected");
    let reading = checks.on_written(op, replies.into_iter().map(|it| it.map(accepted)));
    if let Some(position) = answers.position() {
        stream::check_position(position, reading, checks.agreement.steps());
    }
    world.coverage.count(Seen::WritesAcknowledged);
    if answers.whole().is_err() {
        world.coverage.count(Seen::RepliesLost);
    }
    Ok(reading)
}

fn end_read(
    world: &mut World,
    shard: ShardId,
    op: Op,
    result: Result<Answers, ClientError>,
) -> Ending {
    let (answers, checks) = (result?, &mut world.checks[shard]);
    let (answer, position) = world.shape.kind.answer(answers.replies());
    let reading = Reading::decode(answer);
    checks.on_read(op, reading);
    if let Some(position) = position {
        stream::check_position(position, reading, checks.agreement.steps());
    }
    world.coverage.count(Seen::ReadsAnswered);
    Ok(reading)
}

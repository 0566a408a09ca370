mod model;
mod requests;
mod routing;

use std::time::Duration;

use baton_tuning::NodeId;

use super::{Failure, Link, Options, Session, Window};
use crate::{Cause, Outcome};
use baton_core::protocol::{LeaveReason, ReadId, Request, Response, Run, Sequence, SessionId};

const PATIENCE: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(10);

/// An item's reply, or its error.
type Item = Result<String, (Outcome, Cause)>;

/// A session of three nodes, and a clock. A run's token is its text, and its items are the words.
struct Harness {
    session: Session<&'static str>,
    now: Duration,
}

impl Harness {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(change: impl FnOnce(&mut Options)) -> Self {
        let mut options = Options::new([1, 2, 3].map(NodeId::new).into());
        change(&mut options);
        Self {
            session: Session::new(&options),
            now: Duration::ZERO,
        }
    }

    fn write(&mut self, text: &'static str) {
        let count = text.split_whitespace().count();
        self.session.write(self.now, run(text), count, text);
    }

    fn read(&mut self, text: &'static str) {
        let count = text.split_whitespace().count();
        self.session.read(self.now, run(text), count, text);
    }

    fn hear(&mut self, response: Response) {
        self.session.handle_response(self.now, response);
    }

    fn greet(&mut self, coordinator: Option<u16>) {
        let coordinator = coordinator.map(NodeId::new);
        self.hear(Response::Greeting { coordinator });
    }

    fn leave(&mut self, reason: LeaveReason, to: Option<u16>) {
        let to = to.map(NodeId::new);
        self.hear(Response::Leave { reason, to });
    }

    fn cut(&mut self) {
        let failure = Failure::Unreachable("cut".into());
        self.session.handle_failure(self.now, failure);
    }

    /// Lets the session connect, wherever it wants to, and greets it.
    fn connect(&mut self) {
        assert!(matches!(self.links().last(), Some(Link::Connect(_))));
        self.greet(None);
    }

    /// Expects a request for a session, and grants it.
    fn open(&mut self, session: u64) {
        assert_eq!(self.requests(), [Request::Open]);
        let session = SessionId(session);
        self.hear(Response::Opened { session });
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
        self.session.handle_timeout(self.now);
    }

    /// Waits on a node that is slow, but not silent.
    fn wait_alive(&mut self, time: Duration) {
        self.session
            .handle_response(self.now + time, Response::Alive);
        self.wait(time);
    }

    fn links(&mut self) -> Vec<Link> {
        std::iter::from_fn(|| self.session.poll_link(self.now)).collect()
    }

    fn requests(&mut self) -> Vec<Request> {
        std::iter::from_fn(|| self.session.poll_request(self.now)).collect()
    }

    fn done(&mut self) -> Vec<(&'static str, Vec<Item>)> {
        let brief = |error: &super::ClientError| (error.outcome(), error.cause());
        let text = |reply: &[u8]| String::from_utf8_lossy(reply).into_owned();
        let items = |result: Result<super::Answers, _>| match result {
            Ok(all) => all.iter().map(|it| it.map(text).map_err(brief)).collect(),
            Err(error) => vec![Err(brief(&error))],
        };
        let completions = std::iter::from_fn(|| self.session.poll_completion());
        completions.map(|(token, it)| (token, items(it))).collect()
    }
}

fn run(text: &str) -> Run {
    text.split_whitespace().collect()
}

fn ok(text: &str) -> Item {
    Ok(text.into())
}

fn to(node: u16) -> Link {
    Link::Connect(NodeId::new(node))
}

fn write(session: u64, sequence: u64, oldest: u64, text: &str) -> Request {
    Request::Write {
        session: SessionId(session),
        sequence: Sequence(sequence),
        oldest: Sequence(oldest),
        commands: run(text),
    }
}

fn written(session: u64, sequence: u64, text: &str) -> Response {
    Response::Written {
        session: SessionId(session),
        sequence: Sequence(sequence),
        replies: run(text),
    }
}

fn expired(session: u64, sequence: u64) -> Response {
    Response::Expired {
        session: SessionId(session),
        sequence: Sequence(sequence),
    }
}

fn read(id: u64, text: &str) -> Request {
    let (id, queries) = (ReadId(id), run(text));
    Request::Read { id, queries }
}

fn answered(id: u64, text: &str) -> Response {
    let (id, replies) = (ReadId(id), run(text));
    Response::Answered { id, replies }
}

//! Random faults against a model of a shard that keeps the protocol's promises and no more.

use std::collections::{BTreeMap, HashSet, VecDeque};

use fastrand::Rng;

use super::*;

const WRITES: u32 = 150;

#[derive(Default)]
struct Shard {
    /// The live sessions, and the next sequence of each.
    sessions: BTreeMap<SessionId, Sequence>,
    opened: u64,
    log: Vec<u32>,
}

impl Shard {
    /// `None` for a write whose predecessor was lost with its connection.
    fn serve(&mut self, request: Request) -> Option<Response> {
        let Request::Write {
            session,
            sequence,
            oldest,
            commands,
        } = request
        else {
            self.opened += 1;
            let session = SessionId(self.opened);
            self.sessions.insert(session, Sequence(0));
            return Some(Response::Opened { session });
        };
        let Some(next) = self.sessions.get_mut(&session) else {
            return Some(Response::Expired { session, sequence });
        };
        *next = oldest.max(*next);
        if sequence == *next {
            *next = next.next();
            let number = commands.iter().next()?.try_into().ok()?;
            self.log.push(u32::from_le_bytes(number));
        }
        (sequence < *next).then_some(Response::Written {
            session,
            sequence,
            replies: commands,
        })
    }
}

struct World {
    rng: Rng,
    now: Duration,
    session: Session<u32>,
    shard: Shard,
    requests: VecDeque<Request>,
    responses: VecDeque<Response>,
    /// Requests of dead connections, which may still arrive at any time.
    strays: Vec<Request>,
    outcomes: BTreeMap<u32, Result<(), Outcome>>,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut options = Options::new([1, 2, 3].map(NodeId::new).into());
        options.window.runs = rng.usize(1..8);
        options.timeout = Duration::from_millis(rng.u64(500..4000));
        Self {
            rng,
            now: Duration::ZERO,
            session: Session::new(&options),
            shard: Shard::default(),
            requests: VecDeque::new(),
            responses: VecDeque::new(),
            strays: Vec::new(),
            outcomes: BTreeMap::new(),
        }
    }

    fn step(&mut self) {
        match self.rng.u8(..100) {
            0..2 => {
                let failure = Failure::Unreachable("cut".into());
                self.session.handle_failure(self.now, failure);
                self.hang_up();
            }
            2 => self.shard.sessions.clear(),
            3..10 if !self.strays.is_empty() => {
                let index = self.rng.usize(..self.strays.len());
                self.shard.serve(self.strays.swap_remove(index));
            }
            3..20 => {
                self.now += Duration::from_millis(self.rng.u64(..400));
                self.session.handle_timeout(self.now);
            }
            20..60 => {
                let request = self.requests.pop_front();
                let response = request.map(|it| self.shard.serve(it).expect("no gap"));
                self.responses.extend(response);
            }
            _ => {
                let index = self.rng.usize(..self.responses.len().clamp(1, 2));
                if let Some(response) = self.responses.remove(index) {
                    self.session.handle_response(self.now, response);
                }
            }
        }
        self.drain();
    }

    fn hang_up(&mut self) {
        self.strays.extend(self.requests.drain(..));
        self.responses.clear();
    }

    fn drain(&mut self) {
        while let Some(link) = self.session.poll_link(self.now) {
            self.hang_up();
            let greeting = Response::Greeting { coordinator: None };
            (self.responses).extend((link != Link::HangUp).then_some(greeting));
        }
        let requests = std::iter::from_fn(|| self.session.poll_request(self.now));
        self.requests.extend(requests);
        while let Some((number, result)) = self.session.poll_completion() {
            let check = |answers: super::super::Answers| {
                assert!(answers.iter().eq([Ok(&number.to_le_bytes()[..])]));
            };
            let outcome = result.map(check).map_err(|error| error.outcome());
            assert_eq!(self.outcomes.insert(number, outcome), None);
        }
    }
}

#[test]
fn writes_apply_once_and_in_order_and_every_outcome_is_true() {
    let mut seen = HashSet::new();
    for seed in 0..400 {
        let mut world = World::new(seed);
        for number in 0..WRITES {
            let commands = [number.to_le_bytes()].into_iter().collect();
            world.session.write(world.now, commands, 1, number);
            (0..world.rng.u8(..12)).for_each(|_| world.step());
        }
        (0..1000).for_each(|_| world.step());
        for stray in world.strays {
            world.shard.serve(stray);
        }
        let log = world.shard.log;
        assert!(log.is_sorted_by(|a, b| a < b), "seed {seed}: {log:?}");
        assert_eq!(world.outcomes.len(), WRITES as usize, "seed {seed}");
        for (number, outcome) in world.outcomes {
            let applied = log.contains(&number);
            let truthful = outcome == Err(Outcome::Unknown) || outcome.is_ok() == applied;
            assert!(truthful, "seed {seed}: write {number} ended {outcome:?}");
            seen.insert((outcome, applied));
        }
    }
    assert_eq!(seen.len(), 4, "some ending never came up: {seen:?}");
}

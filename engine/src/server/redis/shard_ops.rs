//! One batch's operations for one shard, and their answers.

use std::time::{Duration, Instant};

use baton_client::{Cause, ClientError, Outcome};
use baton_table::Reply;
use baton_table::redis::output::Handled;
use baton_table::redis::{List, ListBuf, MAX_ANSWER_BYTES, Op, Progress, Series};
use baton_tuning::ShardId;

use super::errors::{MAX_OPS_BYTES, check_size};

/// The range of the room for values that is asked for on a guess.
const LEAST_GUESS: usize = 4 << 10;
const MOST_GUESS: usize = 3 << 19;

const KEPT_BYTES: usize = 8 << 10;

/// For how long an operation is sent again without running, while other scripts fill the slots. Its
/// client must have an answer before it gives up.
const DEFERRAL_TIME: Duration = Duration::from_secs(3);

/// How a series is served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Path {
    Log,
    /// As a read, at an index that the coordinator vouches for.
    Index,
}

/// The index of a shard's operations in their batch.
pub(super) type Place = u16;

enum State {
    Idle,
    /// This much room is set aside for the answers.
    InFlight(usize),
    /// The fate of every operation that has no answer.
    Failed(ClientError),
}

pub(super) struct ShardOps {
    pub shard: ShardId,
    state: State,
    ops: ListBuf,
    /// Where the operations without an answer start, and how many they are.
    open_at: usize,
    open: usize,
    /// Where the last write ends. Reads before it go through the log with it.
    writes_end: usize,
    /// Whether the answer to some operation may hold a value, and so may not fit its room.
    returns_values: bool,
    answers: ListBuf,
    taken: usize,
    /// The room that the next operation is known to need.
    need: usize,
    /// The room to ask for, going by the latest answers.
    guess: usize,
    /// Since when the first open operation has been waiting for a slot, and where it starts.
    deferred: Option<(Instant, usize)>,
}

impl ShardOps {
    pub fn new(shard: ShardId) -> Self {
        Self {
            shard,
            state: State::Idle,
            ops: ListBuf::default(),
            open_at: 0,
            open: 0,
            writes_end: 0,
            returns_values: false,
            answers: ListBuf::default(),
            taken: 0,
            need: 0,
            guess: LEAST_GUESS,
            deferred: None,
        }
    }

    /// Makes it ready for the next batch.
    pub fn recycle(&mut self) {
        self.ops.recycle(KEPT_BYTES);
        self.answers.recycle(KEPT_BYTES);
        (self.state, self.deferred) = (State::Idle, None);
        (self.open_at, self.open, self.writes_end) = (0, 0, 0);
        (self.taken, self.need, self.returns_values) = (0, 0, false);
    }

    #[inline]
    pub fn push(&mut self, op: &Op<'_>) -> Handled {
        let start = self.ops.encoded_len();
        self.ops.push_with(|out| op.encode(out));
        check_size(self.ops.encoded_len() - start).inspect_err(|_| self.ops.truncate(start))?;
        self.open += 1;
        self.returns_values |= !op.has_small_answer();
        if !op.is_read() {
            self.writes_end = self.ops.encoded_len();
        }
        Ok(())
    }

    pub fn open_ops(&self) -> List<'_> {
        self.ops.since(self.open_at)
    }

    pub fn size(&self) -> usize {
        let room = match self.state {
            State::InFlight(room) => room,
            _ => 0,
        };
        self.ops.encoded_len() + self.answers.encoded_len() + room
    }

    pub fn is_in_flight(&self) -> bool {
        matches!(self.state, State::InFlight(_))
    }

    /// Whether all that is open is on its way to the log, and nothing will have to be sent again.
    pub fn will_run_whole(&self) -> bool {
        let fits = self.ops.encoded_len() <= MAX_OPS_BYTES
            && (self.open + 1) * Series::SMALL_BYTES <= MAX_ANSWER_BYTES;
        self.open == 0 || (self.is_in_flight() && !self.returns_values && fits)
    }

    pub fn path(&self) -> Path {
        let has_writes = self.open_at < self.writes_end;
        if has_writes { Path::Log } else { Path::Index }
    }

    /// Whether it has something to send. Large answers are fetched only when
    /// the replies wait for them, so that they do not pile up.
    pub fn is_due(&self, is_awaited: bool) -> bool {
        let is_idle = matches!(self.state, State::Idle) && self.answers.encoded_len() == self.taken;
        is_idle && self.open > 0 && (is_awaited || self.need <= LEAST_GUESS)
    }

    /// The next series to send, if `take` grants the room for its answers.
    pub fn send_series(&mut self, mut take: impl FnMut(usize) -> bool) -> Option<Series<'_>> {
        // These have been used, and must not hold memory while it waits for more.
        self.answers.recycle(KEPT_BYTES);
        self.taken = 0;
        let least = (self.open + 1) * Series::SMALL_BYTES + self.need;
        let rooms = [self.guess.saturating_sub(self.need), 0];
        let rooms = rooms.map(|spare| (least + spare).min(MAX_ANSWER_BYTES));
        let room = rooms.into_iter().find(|room| take(*room))?;
        self.state = State::InFlight(room);
        let ops = self.open_ops().head(MAX_OPS_BYTES);
        Some(Series { room, ops })
    }

    /// Takes what came of the series in flight.
    pub fn complete(&mut self, result: Result<&[u8], &ClientError>) {
        self.state = match result.map(|bytes| (bytes, Progress::decode(bytes))) {
            Ok((_, Ok(Progress { answers, need }))) => {
                let used = answers.encoded_len() + need;
                let wanted = if need > 0 { 8 * used } else { 2 * used };
                self.guess = wanted.max(self.guess / 2).clamp(LEAST_GUESS, MOST_GUESS);
                self.need = need;
                self.give_answers(&answers);
                State::Idle
            }
            Ok((bytes, Err(invalid))) => State::Failed(match Reply::decode(bytes) {
                Ok(Reply::Error(error)) => {
                    ClientError::not_applied(Cause::Refused).with_detail(error)
                }
                _ => ClientError::new(Outcome::Unknown, Cause::Refused).with_detail(invalid),
            }),
            // The series ran, but only its lost answer could tell how far.
            Err(error) if error.outcome() == Outcome::Applied => {
                State::Failed(error.clone().with_outcome(Outcome::Unknown))
            }
            Err(error) => State::Failed(error.clone()),
        };
    }

    /// After a series has ended, fails the open operations if the first has been put off too long.
    #[inline]
    pub fn review_deferral(&mut self, now: Instant) {
        if self.open == 0 || !matches!(self.state, State::Idle) {
            return;
        }
        self.deferred.take_if(|it| it.1 != self.open_at);
        if now - self.deferred.get_or_insert((now, self.open_at)).0 >= DEFERRAL_TIME {
            let error = ClientError::not_applied(Cause::TimedOut);
            self.state = State::Failed(error.with_detail("long scripts keep the shard busy"));
        }
    }

    /// Takes the answers to the first of the open operations.
    pub fn give_answers(&mut self, answers: &List<'_>) {
        let mut rest = self.open_ops();
        let count = answers.clone().zip(&mut rest).count();
        self.open_at = self.ops.encoded_len() - rest.encoded_len();
        self.open -= count;
        self.answers.append(answers);
    }

    /// What came of the next operation, if that is known yet.
    #[inline]
    pub fn take_answer(&mut self) -> Option<Result<&[u8], &ClientError>> {
        let mut rest = self.answers.since(self.taken);
        match (rest.next(), &self.state) {
            (Some(answer), _) => {
                self.taken = self.answers.encoded_len() - rest.encoded_len();
                Some(Ok(answer))
            }
            (None, State::Failed(error)) => Some(Err(error)),
            (None, _) => None,
        }
    }
}

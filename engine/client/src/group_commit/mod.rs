//! When the writes that wait for one shard go out together. It has no clock of its own.
//!
//! Each group costs every replica its wakes, its messages and a sync, however little it holds.
//! Callers in a closed loop are answered together and come back one by one. Sending the first at
//! once would split them into ever more groups, so it waits for others, for about as long as a
//! commit takes. Where they do not come, waiting is tried ever more rarely. A caller with one write
//! at a time never waits.

#[cfg(test)]
mod tests;

use std::time::Duration;

/// A group of this size gains more from overlapping with the next than from growing.
const FULL_BYTES: usize = 64 << 10;

const LONGEST_WAIT: Duration = Duration::from_millis(10);

/// The demand is the peak over this many round trips of all callers, or up to twice as many.
const DEMAND_ROUNDS: usize = 8;

/// Fewer callers than this gain too little from [`Groups::Two`], and are often an open load.
const LEAST_DEMAND: usize = 16;

/// A wait in vain multiplies the back-off by the first, and any other by the second. So the
/// back-off grows as soon as one wait in twenty is in vain.
const BACKOFF_GROWTH: f32 = 4.0;
const BACKOFF_DECAY: f32 = 0.93;
const MOST_BACKOFF: f32 = 1024.0;

/// How many groups the callers of a closed loop are to form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Groups {
    /// After an answer, a group waits for all of them. That suits callers who come back in a
    /// fraction of a commit's time.
    One,
    /// One group commits while the other is answered and comes back. Under an open load, writes
    /// then wait about as long as they otherwise would for room in the coordinator's pipeline.
    Two,
}

/// Counts the calls that wait and those in flight, and decides when the first become the second.
#[derive(Clone, Debug)]
pub struct GroupCommit {
    groups: Groups,
    waiting: usize,
    waiting_bytes: usize,
    is_hurried: bool,
    /// Whether any call has ended since the last release.
    has_answers: bool,
    in_flight: usize,
    /// The last release or answer before the first call that waits.
    since: Duration,
    demand: Demand,
    commit_time: CommitTime,
    backoff: f32,
    /// How many more groups go out without a wait.
    paused: u32,
}

impl GroupCommit {
    /// It starts by expecting nobody.
    pub fn new(groups: Groups) -> Self {
        Self {
            groups,
            is_hurried: false,
            has_answers: false,
            waiting: 0,
            waiting_bytes: 0,
            in_flight: 0,
            since: Duration::ZERO,
            demand: Demand::default(),
            commit_time: CommitTime::default(),
            backoff: 1.0,
            paused: 0,
        }
    }

    /// A call joins those that wait.
    #[inline]
    pub fn add(&mut self, bytes: usize) {
        self.waiting += 1;
        self.waiting_bytes += bytes;
    }

    /// Whether any call waits.
    pub fn is_waiting(&self) -> bool {
        self.waiting > 0
    }

    /// A caller has nothing to do until what waits now is answered.
    pub fn hurry(&mut self) {
        self.is_hurried = self.is_waiting();
    }

    /// Whether there is no reason to wait for more.
    #[inline]
    pub fn is_complete(&self) -> bool {
        self.waiting >= self.wanted() || self.is_exempt()
    }

    /// When to try a [`release`](Self::release), if calls wait or one that came `now` would.
    pub fn deadline(&self, now: Duration) -> Option<Duration> {
        let would_wait = self.paused == 0
            && self.wanted() > 1
            && self.in_flight < self.demand.peak()
            && now < self.wait_ends();
        (self.is_waiting() || would_wait).then(|| self.wait_ends())
    }

    /// Returns whether all that waits is to be sent now. From then on it counts as in flight.
    pub fn release(&mut self, now: Duration) -> bool {
        let is_late = now >= self.wait_ends();
        if self.is_waiting() && (is_late || self.is_complete()) {
            self.review_wait(is_late);
            self.on_sent(now);
        }
        !self.is_waiting()
    }

    /// All that waited has been sent, released or not.
    pub fn on_sent(&mut self, now: Duration) {
        let calls = std::mem::take(&mut self.waiting);
        (self.waiting_bytes, self.is_hurried, self.since) = (0, false, now);
        self.in_flight += calls;
        self.has_answers = false;
        self.demand.note(calls, self.in_flight);
        self.commit_time.on_sent(now, self.in_flight);
    }

    /// This many calls in flight have ended, in whatever way.
    pub fn on_ended(&mut self, now: Duration, calls: usize) {
        self.in_flight -= calls;
        self.has_answers = true;
        self.commit_time.on_ended(now, calls);
        if !self.is_waiting() {
            self.since = now;
        }
    }

    /// Whether what waits may go, however few it is. More than were expected are of a new load.
    #[inline]
    fn is_exempt(&self) -> bool {
        self.paused > 0
            || self.is_hurried
            || self.waiting_bytes >= FULL_BYTES
            || self.waiting + self.in_flight > self.demand.peak()
    }

    /// How many calls make a group. Half would be too many for a demand that varies.
    #[inline]
    fn wanted(&self) -> usize {
        match self.groups {
            Groups::One if self.has_answers => self.demand.peak(),
            Groups::Two if self.demand.peak() >= LEAST_DEMAND => self.demand.peak() * 2 / 5,
            Groups::One | Groups::Two => 1,
        }
    }

    /// An open load brings all that [`Groups::One`] wants only later than this, and so shows itself.
    fn wait_ends(&self) -> Duration {
        let commits = match self.groups {
            Groups::One => 1,
            Groups::Two => 2,
        };
        self.since + (self.commit_time.mean * commits).min(LONGEST_WAIT)
    }

    fn review_wait(&mut self, is_late: bool) {
        if self.is_exempt() || self.wanted() <= 1 {
            self.paused = self.paused.saturating_sub(1);
        } else if is_late {
            self.backoff = (self.backoff * BACKOFF_GROWTH).min(MOST_BACKOFF);
            (self.paused, self.demand) = (self.backoff as u32, Demand::default());
        } else {
            self.backoff = (self.backoff * BACKOFF_DECAY).max(1.0);
        }
    }
}

/// The most calls that were in flight at once, of late.
#[derive(Clone, Copy, Debug, Default)]
struct Demand {
    earlier: usize,
    latest: usize,
    /// How many calls `latest` covers.
    calls: usize,
}

impl Demand {
    #[inline]
    fn peak(self) -> usize {
        self.earlier.max(self.latest)
    }

    fn note(&mut self, calls: usize, in_flight: usize) {
        self.calls += calls;
        if self.calls > DEMAND_ROUNDS * self.peak() {
            (self.earlier, self.latest, self.calls) = (self.latest, 0, 0);
        }
        self.latest = self.latest.max(in_flight);
    }
}

/// How long a group takes. It times one at a time.
#[derive(Clone, Copy, Debug, Default)]
struct CommitTime {
    mean: Duration,
    /// When that one was sent, and how many calls have yet to end before it has.
    timed: Option<(Duration, usize)>,
}

impl CommitTime {
    fn on_sent(&mut self, now: Duration, in_flight: usize) {
        self.timed.get_or_insert((now, in_flight));
    }

    fn on_ended(&mut self, now: Duration, calls: usize) {
        if let Some((sent, left)) = self.timed.take() {
            match left.checked_sub(calls) {
                Some(left @ 1..) => self.timed = Some((sent, left)),
                // One stall must not make for long waits.
                _ => self.mean = (self.mean * 7 + now.saturating_sub(sent).min(LONGEST_WAIT)) / 8,
            }
        }
    }
}

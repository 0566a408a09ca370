//! Whether the coordinator's link is too narrow for a copy of each batch to every peer.

use std::time::Duration;

use crate::types::{Membership, Moment, NodeSet};

/// Relaying starts once the quorum's connections have been backed up for this long.
const ONSET: Duration = Duration::from_millis(20);

/// It lasts for whole periods of this length.
const PERIOD: Duration = Duration::from_millis(250);

/// It ends after a period whose load is below this share of what the link carried without it.
const ENDING_SHARE: f64 = 0.8;

/// That figure may have been taken while something else used the link. So it grows by this factor
/// in each period with room to spare, and direct copies are tried again in the end.
const GROWTH: f64 = 1.01;

/// Bytes of batches that are decided in a second.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) struct Rate(f64);

impl Rate {
    pub fn bytes_in(self, time: Duration) -> usize {
        (self.0 * time.as_secs_f64()) as usize
    }

    pub fn time_for(self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.0.max(1.0))
    }
}

/// The bytes that have been decided since a moment.
#[derive(Clone, Copy, Debug)]
struct Count {
    since: Moment,
    bytes: usize,
}

impl Count {
    fn starting(since: Moment) -> Self {
        Self { since, bytes: 0 }
    }

    fn rate(self, now: Moment) -> Rate {
        Rate(self.bytes as f64 / (now - self.since).as_secs_f64())
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Rates {
    /// With a copy for every peer, on the full link.
    direct: Rate,
    /// The highest of any period. Until batches have waited for room in one, it is a guess: what saving one copy in
    /// two would give.
    pub highest: Rate,
    is_guess: bool,
}

/// What new batches have had to wait for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Wait {
    #[default]
    Nothing,
    Room,
    /// A follower that is behind. The rate then says nothing of the load or of the link.
    Follower,
}

#[derive(Clone, Copy, Debug, Default)]
enum State {
    #[default]
    Clear,
    /// It counts from the next decision on, so that no batch is counted in part.
    BackedUp(Option<Count>),
    Relaying {
        rates: Rates,
        period: Count,
        /// The most in this period.
        wait: Wait,
    },
}

#[derive(Debug, Default)]
pub(super) struct Congestion(State);

impl Congestion {
    /// While batches are to be relayed.
    pub fn rates(&self) -> Option<Rates> {
        match self.0 {
            State::Relaying { rates, .. } => Some(rates),
            State::Clear | State::BackedUp(_) => None,
        }
    }

    /// Bytes wait to go to `backed_up`, and none to the other nodes `reached`. One slow peer is no
    /// sign of a full link, and nor are any that a quorum can do without.
    pub fn on_backed_up(&mut self, backed_up: NodeSet, reached: NodeSet, members: &Membership) {
        let clear = reached.without(backed_up);
        let is_full = reached.len() - clear.len() > 1 && !members.is_quorum(clear);
        match self.0 {
            State::Clear if is_full => self.0 = State::BackedUp(None),
            State::BackedUp(_) if !is_full => self.0 = State::Clear,
            _ => {}
        }
    }

    /// A quorum has voted for a batch of `bytes`. Returns whether relaying starts.
    pub fn on_quorum(&mut self, bytes: usize, now: Moment) -> bool {
        match &mut self.0 {
            State::Clear => {}
            State::BackedUp(count @ None) => *count = Some(Count::starting(now)),
            State::BackedUp(Some(count)) if now - count.since >= ONSET => {
                count.bytes += bytes;
                let direct = count.rate(now);
                let highest = Rate(2.0 * direct.0);
                self.0 = State::Relaying {
                    rates: Rates {
                        direct,
                        highest,
                        is_guess: true,
                    },
                    period: Count::starting(now),
                    wait: Wait::Nothing,
                };
                return true;
            }
            State::BackedUp(Some(count)) | State::Relaying { period: count, .. } => {
                count.bytes += bytes
            }
        }
        false
    }

    pub fn on_wait(&mut self, cause: Wait) {
        if let State::Relaying { wait, .. } = &mut self.0 {
            *wait = cause.max(*wait);
        }
    }

    pub fn review(&mut self, now: Moment) {
        if let State::Relaying {
            rates,
            period,
            wait,
        } = &mut self.0
            && now - period.since >= PERIOD
        {
            let recent = std::mem::replace(period, Count::starting(now)).rate(now);
            let wait = std::mem::take(wait);
            // The guess rests on a moment, in which buffers may have taken far more than the link does.
            if recent.0 > rates.highest.0 || (rates.is_guess && wait == Wait::Room) {
                (rates.highest, rates.is_guess) = (recent, false);
            }
            match wait {
                Wait::Nothing => rates.direct.0 *= GROWTH,
                // The link is full with one copy, so with two it carries no more than half.
                Wait::Room => rates.direct.0 = rates.direct.0.min(rates.highest.0 / 2.0),
                Wait::Follower => {}
            }
            if recent.0 <= ENDING_SHARE * rates.direct.0 && wait != Wait::Follower {
                self.0 = State::Clear;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It starts to relay after a moment in which buffers have taken 100 MB/s.
    fn relaying() -> (Congestion, Moment) {
        let mut congestion = Congestion(State::BackedUp(Some(Count::starting(Moment::default()))));
        assert!(congestion.on_quorum(2_000_000, Moment(ONSET)));
        (congestion, Moment(ONSET))
    }

    /// Returns whether it still relays.
    fn pass_period(
        (congestion, now): &mut (Congestion, Moment),
        per_second: usize,
        wait: Wait,
    ) -> bool {
        congestion.on_quorum(per_second / 4, *now);
        congestion.on_wait(wait);
        *now = *now + PERIOD;
        congestion.review(*now);
        congestion.rates().is_some()
    }

    #[test]
    fn a_full_link_corrects_the_rates_of_the_first_moment() {
        let mut link = relaying();
        assert!(pass_period(&mut link, 30_000_000, Wait::Room));
        assert_eq!(link.0.rates().unwrap().highest, Rate(30e6));
        assert!(pass_period(&mut link, 20_000_000, Wait::Nothing));
        assert!(!pass_period(&mut link, 10_000_000, Wait::Nothing));
    }

    #[test]
    fn writes_that_slow_down_for_a_follower_do_not_end_relaying() {
        let mut link = relaying();
        assert!(pass_period(&mut link, 1_000_000, Wait::Follower));
        assert!(!pass_period(&mut link, 1_000_000, Wait::Nothing));
    }
}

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
    /// The highest of any period. At first, it is what saving one copy in two would give.
    pub highest: Rate,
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
        /// Whether batches have had to wait in this period.
        is_saturated: bool,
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
                    rates: Rates { direct, highest },
                    period: Count::starting(now),
                    is_saturated: false,
                };
                return true;
            }
            State::BackedUp(Some(count)) | State::Relaying { period: count, .. } => {
                count.bytes += bytes
            }
        }
        false
    }

    /// A batch has to wait for room.
    pub fn on_saturated(&mut self) {
        if let State::Relaying { is_saturated, .. } = &mut self.0 {
            *is_saturated = true;
        }
    }

    pub fn review(&mut self, now: Moment) {
        if let State::Relaying {
            rates,
            period,
            is_saturated,
        } = &mut self.0
            && now - period.since >= PERIOD
        {
            let recent = std::mem::replace(period, Count::starting(now)).rate(now);
            rates.highest.0 = rates.highest.0.max(recent.0);
            if !std::mem::take(is_saturated) {
                rates.direct.0 *= GROWTH;
            }
            if recent.0 <= ENDING_SHARE * rates.direct.0 {
                self.0 = State::Clear;
            }
        }
    }
}

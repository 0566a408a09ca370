//! The time that a coordinator stamps on batches. It is the median of the
//! nodes' clocks, so one wrong clock can neither expire everything nor stop time.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::NodeId;

use crate::effects::Outbox;
use crate::types::{Moment, NodeSet, Timestamp};

/// The own clock is used while it is this close to the median, because the
/// others' readings are late by however long their heartbeats took. The manual's bound rests on it.
const TOLERANCE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default)]
struct Reading {
    time: Timestamp,
    taken: Moment,
}

impl Reading {
    fn at(self, now: Moment) -> Timestamp {
        self.time + (now - self.taken)
    }
}

#[derive(Debug)]
pub(crate) struct Clock {
    /// A peer's reading runs on while the peer is down.
    peers: BTreeMap<NodeId, Reading>,
    /// The time of the last batch, which settles it when the clocks are even in number.
    log: Reading,
}

impl Clock {
    pub fn new(log_time: Timestamp, now: Moment) -> Self {
        Self {
            peers: BTreeMap::new(),
            log: Reading {
                time: log_time,
                taken: now,
            },
        }
    }

    pub fn on_peer(&mut self, peer: NodeId, time: Timestamp, now: Moment) {
        self.peers.insert(peer, Reading { time, taken: now });
    }

    pub fn keep_only(&mut self, nodes: NodeSet) {
        self.peers.retain(|&node, _| nodes.contains(node));
    }

    pub fn on_batch(&mut self, time: Timestamp, now: Moment) {
        if time > self.log.at(now) {
            self.log = Reading { time, taken: now };
        }
    }

    pub fn read(&self, out: &Outbox) -> Timestamp {
        self.estimate(out.wall_clock(), out.now())
    }

    fn estimate(&self, own: Timestamp, now: Moment) -> Timestamp {
        let mut times = [own; 9];
        let tiebreak = (self.peers.len() % 2 == 1).then_some(&self.log);
        let mut count = 1;
        for reading in self.peers.values().chain(tiebreak) {
            times[count] = reading.at(now);
            count += 1;
        }
        let median = *times[..count].select_nth_unstable(count / 2).1;
        if (median - own).max(own - median) <= TOLERANCE {
            own
        } else {
            median
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RIGHT: u64 = 1_800_000_000_000;

    fn estimate(own: u64, peers: &[u64]) -> u64 {
        let start = Moment::default();
        let mut clock = Clock::new(Timestamp::from_millis(RIGHT), start);
        for (id, &time) in (1..).zip(peers) {
            clock.on_peer(NodeId::new(id), Timestamp::from_millis(time), start);
        }
        let later = Duration::from_secs(1);
        clock
            .estimate(Timestamp::from_millis(own) + later, start + later)
            .as_millis()
    }

    #[test]
    fn one_wrong_clock_is_outvoted_whoever_has_it() {
        for wrong in [0, 2 * RIGHT] {
            assert_eq!(estimate(wrong, &[RIGHT, RIGHT]), RIGHT + 1000);
            assert_eq!(estimate(RIGHT, &[RIGHT, wrong]), RIGHT + 1000);
            assert_eq!(estimate(wrong, &[RIGHT]), RIGHT + 1000);
            assert_eq!(estimate(RIGHT, &[wrong]), RIGHT + 1000);
        }
    }

    #[test]
    fn no_coordinator_takes_the_time_more_than_250_ms_from_the_right_clocks() {
        const DELAY: u64 = 30;
        let heard = RIGHT - DELAY;
        for wrong in RIGHT - 1000..RIGHT + 1000 {
            for time in [
                estimate(wrong, &[heard, heard]),
                estimate(RIGHT, &[heard, wrong]),
                estimate(wrong, &[heard, heard, wrong, heard]),
                estimate(wrong, &[heard, heard, heard]),
            ] {
                assert!((heard - 250..=RIGHT + 250).contains(&(time - 1000)));
            }
        }
        assert_eq!(estimate(RIGHT + 200, &[heard, heard]), RIGHT + 1200);
    }
}

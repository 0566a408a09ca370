//! The CPU time of a thread's turns.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// Reading the CPU time is a system call, so it is not done more often.
const RESOLUTION: Duration = Duration::from_millis(1);

/// It gives the lesser of two upper bounds. The time since a turn began
/// includes the waits that are the machine's doing. The CPU time since a
/// reading from before the turn includes that of the turns since.
pub(super) struct Stopwatch {
    /// When the CPU time was last read, and what it was.
    read: (Instant, Duration),
    /// The last reading from before the current turn.
    base: Duration,
    longest: Duration,
}

impl Stopwatch {
    pub fn new() -> Self {
        let base = cpu_time();
        Self {
            read: (Instant::now(), base),
            base,
            longest: Duration::ZERO,
        }
    }

    /// What the turn that `began` then has taken, if no turn before it took as long.
    pub fn read_record(&mut self, began: Instant) -> Option<Duration> {
        self.longest = self.read(began).filter(|&turn| turn > self.longest)?;
        Some(self.longest)
    }

    /// What the turn that `began` then has taken so far, unless it is too soon to look again.
    fn read(&mut self, began: Instant) -> Option<Duration> {
        let (now, (at, before)) = (Instant::now(), self.read);
        if now - at < RESOLUTION {
            return None;
        }
        if at <= began {
            self.base = before;
        }
        self.read = (now, cpu_time());
        Some((self.read.1 - self.base).min(now - began))
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime)
        .try_into()
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn work() {
        let start = cpu_time();
        while cpu_time() - start < 3 * RESOLUTION {}
    }

    #[test]
    fn the_passes_of_a_turn_add_up_and_what_came_before_is_left_out() {
        let mut stopwatch = Stopwatch::new();
        work();
        let began = Instant::now();
        for passes in 1..=3 {
            work();
            let turn = stopwatch.read(began).unwrap();
            assert!(passes * 2 * RESOLUTION <= turn && turn <= began.elapsed());
        }
    }
}

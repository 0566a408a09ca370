//! The byte budget.

use std::ops::RangeInclusive;
use std::time::Duration;

use baton_tuning::Budget;

use crate::protocol::Pace;
use crate::types::Moment;

/// How much unused budget can be saved up.
const BURST: Duration = Duration::from_millis(100);

/// One piece takes at most this share of a second's budget, since votes queue behind it on the link.
const PIECES_PER_SECOND: u64 = 64;

/// A token bucket that may go into debt, so that a batch larger than the
/// bucket passes too, and the time after it pays for it.
#[derive(Debug)]
pub(super) struct Bucket {
    budget: Budget,
    chunk: RangeInclusive<u32>,
    /// In billionths of a byte, so that no refill rounds to nothing.
    balance: i128,
    refilled: Moment,
    /// Whether it has been charged since [`Self::take_use`].
    is_used: bool,
}

const NANOS: i128 = 1_000_000_000;

impl Bucket {
    pub fn new(budget: Budget, chunk: RangeInclusive<u32>, now: Moment) -> Self {
        Self {
            budget,
            chunk,
            balance: 0,
            refilled: now,
            is_used: false,
        }
    }

    pub fn set_budget(&mut self, budget: Budget) {
        self.budget = budget;
        self.balance = self.balance.min(0);
    }

    pub fn refill(&mut self, now: Moment) {
        let elapsed = now - std::mem::replace(&mut self.refilled, now);
        if let Budget::BytesPerSecond(rate) = self.budget {
            let earned = |time: Duration| i128::from(rate).saturating_mul(time.as_nanos() as i128);
            self.balance = self
                .balance
                .saturating_add(earned(elapsed))
                .min(earned(BURST));
        }
    }

    /// How many bytes the next transfer may carry, if it may start now.
    pub fn allowance(&self, pace: Pace) -> Option<u32> {
        let (least, most) = self.chunk.clone().into_inner();
        match (pace, self.budget) {
            (Pace::Free, _) | (_, Budget::Unlimited) => Some(most),
            (Pace::Budgeted, Budget::BytesPerSecond(rate)) => (self.balance > 0).then(|| {
                let least = i128::from(rate.min(least.into()));
                let piece = (self.balance / NANOS).min((rate / PIECES_PER_SECOND).into());
                piece.max(least).min(most.into()) as u32
            }),
        }
    }

    /// Whether any bytes have been moved since the last call.
    pub fn take_use(&mut self) -> bool {
        std::mem::take(&mut self.is_used)
    }

    pub fn charge(&mut self, pace: Pace, bytes: usize) {
        self.is_used |= bytes > 0;
        if pace == Pace::Budgeted && self.budget != Budget::Unlimited {
            self.balance -= bytes as i128 * NANOS;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Bytes moved in ten seconds of trying each millisecond, in pieces of `piece` at least.
    fn moved(rate: u64, piece: usize) -> u64 {
        let mut bucket = Bucket::new(
            Budget::BytesPerSecond(rate),
            1024..=65_536,
            Moment::default(),
        );
        let mut total = 0;
        for millis in 0..10_000 {
            bucket.refill(Moment(Duration::from_millis(millis)));
            while let Some(allowance) = bucket.allowance(Pace::Budgeted) {
                let bytes = piece.max(allowance as usize);
                bucket.charge(Pace::Budgeted, bytes);
                total += bytes as u64;
            }
        }
        total
    }

    #[test]
    fn the_rate_holds_whatever_the_size_of_the_pieces() {
        for (rate, piece) in [(100, 1), (1 << 20, 1), (1 << 20, 200_000)] {
            assert!(
                moved(rate, piece).abs_diff(10 * rate) <= rate / 4,
                "{rate} B/s in {piece} B"
            );
        }
    }

    #[test]
    fn savings_are_spent_in_small_pieces() {
        let budget = Budget::BytesPerSecond(6_400_000);
        let mut bucket = Bucket::new(budget, 1024..=1 << 20, Moment::default());
        bucket.refill(Moment(Duration::from_secs(1)));
        assert_eq!(bucket.allowance(Pace::Budgeted), Some(100_000));
        assert_eq!(bucket.allowance(Pace::Free), Some(1 << 20));
    }

    #[test]
    fn a_budget_of_zero_moves_nothing() {
        assert_eq!(moved(0, 1), 0);
    }
}

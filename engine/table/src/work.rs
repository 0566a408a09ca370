//! How much work a script or a transaction may do. It is counted, and never timed, so all replicas
//! agree on it. The unit is about one of Lua's instructions.
//!
//! The table runs on its shard's thread. So that a pipeline of long steps cannot keep that from its
//! peers, one slot has room for about one of them, and the rest wait for later slots.

use baton_core::Slot;

/// The most for one script or transaction.
pub(crate) const WORK_LIMIT: u64 = 10_000_000;

/// What one gets in a slot that has had that much. Short ones then need not wait for long ones.
const SHORT_WORK: u64 = 10_000;

/// The work of moving `bytes`. It bounds what one step can add to the table before the quota is asked.
pub(crate) fn of_bytes(bytes: usize) -> u64 {
    bytes as u64 / 8
}

/// Why a step has not run to its end.
#[derive(Debug)]
pub(crate) enum Stop {
    /// It names the limit.
    PastLimit(String),
    /// Earlier steps have had the slot's share of work.
    SlotIsFull,
}

/// What the steps of the latest slot have done. No snapshot falls within a slot, so none has it.
#[derive(Default)]
pub(crate) struct SlotWork {
    slot: Slot,
    done: u64,
}

impl SlotWork {
    pub fn allow(&mut self, slot: Slot) -> Allowance {
        if std::mem::replace(&mut self.slot, slot) != slot {
            self.done = 0;
        }
        Allowance::of(if self.done < WORK_LIMIT {
            WORK_LIMIT
        } else {
            SHORT_WORK
        })
    }

    pub fn settle(&mut self, allowance: Allowance) {
        self.done += allowance.granted - allowance.left + allowance.overdrawn;
    }
}

/// The work for one step.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    granted: u64,
    pub left: u64,
    overdrawn: u64,
}

impl Allowance {
    /// For the operations of the first level, which have no such limit.
    pub const UNLIMITED: Self = Self::of(u64::MAX);

    const fn of(granted: u64) -> Self {
        Self {
            granted,
            left: granted,
            overdrawn: 0,
        }
    }

    pub fn is_short(&self) -> bool {
        self.granted < WORK_LIMIT
    }

    /// Takes note of work that has been done.
    pub fn spend(&mut self, work: u64) -> Result<(), Stop> {
        self.overdrawn += work.saturating_sub(self.left);
        self.left = self.left.saturating_sub(work);
        (self.overdrawn == 0)
            .then_some(())
            .ok_or_else(|| self.exhausted())
    }

    pub fn exhausted(&self) -> Stop {
        match self.is_short() {
            true => Stop::SlotIsFull,
            false => Stop::PastLimit(format!("{WORK_LIMIT} steps of work")),
        }
    }
}

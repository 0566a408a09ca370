//! How much work scripts may do. It is counted, and never timed, so all replicas agree on it.
//!
//! The table runs on its shard's thread. So that a pipeline of long scripts cannot keep that from
//! its peers, one slot has room for about one of them, and the rest wait for later slots.

use baton_core::Slot;

/// The most for the scripts of one command or transaction, in about Lua's instructions.
pub(crate) const WORK_LIMIT: u64 = 10_000_000;

/// What they get in a slot that has had that much. Short scripts then need not wait for long ones.
const SHORT_WORK: u64 = 10_000;

/// What the scripts of the latest slot have done. No snapshot falls within a slot, so none has it.
#[derive(Default)]
pub(crate) struct SlotWork {
    slot: Slot,
    done: u64,
}

/// The work for the scripts of one command or transaction.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    pub granted: u64,
    pub left: u64,
}

impl Allowance {
    pub const NONE: Self = Self {
        granted: 0,
        left: 0,
    };
}

impl SlotWork {
    pub fn allow(&mut self, slot: Slot) -> Allowance {
        if std::mem::replace(&mut self.slot, slot) != slot {
            self.done = 0;
        }
        let granted = if self.done < WORK_LIMIT {
            WORK_LIMIT
        } else {
            SHORT_WORK
        };
        Allowance {
            granted,
            left: granted,
        }
    }

    pub fn settle(&mut self, allowance: Allowance) {
        self.done += allowance.granted - allowance.left;
    }
}

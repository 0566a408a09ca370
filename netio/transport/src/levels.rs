//! The feature levels that each side of a handshake says, with the state machine that it is for.

use crate::{MachineTag, Refusal};

/// One side's feature levels. They count from 1, and what each means is up to the application.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Levels {
    /// The highest level that the build supports.
    pub supported: u16,
    /// The highest level that its operator allows.
    pub allowed: u16,
    /// The state machine that it runs, or calls for.
    pub machine: MachineTag,
}

impl Levels {
    /// The levels of a side that says none, as the first release does.
    pub const FIRST: Levels = Levels::new(1, 1);

    /// These levels, with 0 taken as 1.
    pub const fn new(supported: u16, allowed: u16) -> Levels {
        Levels {
            supported: if supported == 0 { 1 } else { supported },
            allowed: if allowed == 0 { 1 } else { allowed },
            machine: MachineTag::NONE,
        }
    }

    /// The same levels, for this state machine.
    #[must_use]
    pub const fn for_machine(self, machine: MachineTag) -> Levels {
        Levels { machine, ..self }
    }

    /// Refuses a side that does not support the level `needed`.
    pub fn require(self, needed: u16) -> Result<(), Refusal> {
        let supported = self.supported;
        if supported < needed {
            return Err(Refusal::Level { needed, supported });
        }
        Ok(())
    }
}

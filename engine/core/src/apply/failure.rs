//! How a state machine fails, and what an operator needs to know of that.

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::typed::MachineError;
use crate::types::Slot;

/// The error or the panic of one call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub is_panic: bool,
    pub message: String,
}

impl Fault {
    /// Makes a call of the state machine. After a fault, nothing may rely on what it has changed.
    pub fn catch<T>(call: impl FnOnce() -> Result<T, MachineError>) -> Result<T, Self> {
        let (is_panic, message) = match catch_unwind(AssertUnwindSafe(call)) {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => (false, error.to_string()),
            Err(payload) => (true, Self::text_of(&*payload).to_owned()),
        };
        Err(Self { is_panic, message })
    }

    /// A panic's message.
    pub fn text_of(payload: &(dyn Any + Send)) -> &str {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        (text.or(payload.downcast_ref::<&str>().copied())).unwrap_or_default()
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.is_panic { "panicked" } else { "failed" };
        write!(f, "{verb} with {:?}", self.message)
    }
}

impl std::error::Error for Fault {}

/// Why a replica applies nothing more.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct MachineFailure {
    /// The slot that was being applied, or else the next.
    pub slot: Slot,
    pub call: Call,
    pub fault: Fault,
}

/// What the state machine was asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// With the command's place among all of its slot, and its CRC-32.
    Apply {
        command: u32,
        checksum: u32,
    },
    Advance,
    NextDeadline,
    Commit,
    Snapshot,
    Restore,
    Tidy,
}

impl fmt::Display for MachineFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { slot, call, fault } = self;
        let method = match call {
            Call::Apply { command, checksum } => {
                return write!(
                    f,
                    "the state machine {fault} on command {command} of slot {slot}, whose checksum is {checksum}"
                );
            }
            Call::Advance => "advance",
            Call::NextDeadline => "next_deadline",
            Call::Commit => "commit",
            Call::Snapshot => "snapshot",
            Call::Restore => "restore",
            Call::Tidy => "tidy",
        };
        write!(f, "the state machine {fault} in `{method}`, at slot {slot}")
    }
}

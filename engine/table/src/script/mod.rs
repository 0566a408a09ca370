//! Lua scripts, which every replica runs when it applies them.

#[cfg(feature = "scripts")]
mod host;
#[cfg(feature = "scripts")]
mod ops;
mod work;

#[cfg(feature = "scripts")]
pub(crate) use self::ops::run;
pub(crate) use self::work::{Allowance, SlotWork};

/// Why a script has not run to its end.
#[derive(Debug)]
#[cfg_attr(not(feature = "scripts"), expect(dead_code))]
pub(crate) enum Stop {
    /// With the error for its client.
    PastLimit(String),
    /// Earlier scripts have had the slot's share of work.
    SlotIsFull,
}

#[cfg(not(feature = "scripts"))]
pub(crate) fn run(
    _: &mut crate::write::Keyspace<'_>,
    _: crate::op::Op<'_>,
    _: &mut Allowance,
    _: &mut Vec<u8>,
) -> Result<(), Stop> {
    unreachable!("a build without Lua applies no slot of the version that has scripts")
}

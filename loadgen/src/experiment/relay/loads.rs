//! The load that fills the link, and the light one beside it.

use std::num::NonZeroU64;
use std::time::Duration;

use crate::experiment::traffic;
use crate::load::{Keys, Pace, Plan};
use crate::testbed::LinkRate;

pub(super) const VALUE_BYTES: usize = 1024;
/// Few, so that the table and its snapshots stay small.
const KEYS: u64 = 10_000;
/// What the full load keeps outstanding, in time on the link. It outlasts a sync and two hops.
const WINDOW: Duration = Duration::from_millis(64);
const LEAST_WINDOW: u64 = 16;
/// Writes per second of a light load, whose pauses cannot be shorter than the time between two.
const LIGHT_RATE: u64 = 500;

/// A closed loop, which fills the link and sheds nothing.
pub(super) fn full(link: LinkRate) -> Plan {
    let writes = link.bytes_per_second() * WINDOW.as_secs_f64() / VALUE_BYTES as f64;
    let window = NonZeroU64::new(LEAST_WINDOW.max(writes as u64)).expect("it has a least");
    let mut plan = traffic::writes(Keys::RandomLast(KEYS), Pace::Closed(window));
    plan.workload.value_size = VALUE_BYTES;
    plan
}

/// Small writes that can be read back. `seed` sets their values apart from an earlier load's.
pub(super) fn light(seed: u64) -> Plan {
    let mut plan = traffic::writes(Keys::Unique, Pace::per_second(LIGHT_RATE));
    plan.workload.seed = seed;
    plan
}

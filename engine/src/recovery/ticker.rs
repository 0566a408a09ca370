//! The recovery thread's clock.

use std::time::Duration;

use crate::env::NodeEnv;
use crate::runtime::Notifier;

/// With no transfer under way, the thread gets one tick in this many.
const IDLE_TICKS: u32 = 5;

/// Wakes the recovery thread until it has ended. Its budget and its timeouts go by these ticks,
/// which also free glommio should that park with work to do.
pub(crate) fn tick(env: &NodeEnv, recovery: &Notifier) {
    let period = (env.cluster.settings.election.heartbeat / 2).min(Duration::from_millis(25));
    let mut ticks = (0..IDLE_TICKS).cycle();
    // The thread needs one more tick to see that the node has halted.
    while !env.shutdown.is_halted() || recovery.is_registered() {
        std::thread::sleep(period);
        if ticks.next() == Some(0) || env.shutdown.is_halted() || !recovery.is_idle() {
            recovery.wake_executor();
        }
    }
}

//! Clusters of real processes on loopback, for tests.

#![allow(dead_code, reason = "each module uses its own part")]

pub mod confine;
pub mod damage;
mod lease;
mod process;
mod proxy;
mod table;
mod testbed;
mod turn;

use std::fmt::Debug;
use std::time::{Duration, Instant};

#[allow(unused_imports, reason = "only the Redis tests use it")]
pub use self::lease::Lease;
pub use self::process::{Outcome, Process, baton, run};
pub use self::proxy::Proxy;
pub use self::table::{Counter, TableClient};
pub use self::testbed::{Testbed, compacting, contents, local, put_contents, scratch};
pub use self::turn::Turn;

/// How long anything may take. It is reached only by a test that fails.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `probe` succeeds, and fails the test with its last error at the deadline.
#[track_caller]
pub fn eventually<T, E: Debug>(what: &str, mut probe: impl FnMut() -> Result<T, E>) -> T {
    let began = Instant::now();
    loop {
        match probe() {
            Ok(value) => return value,
            Err(last) if began.elapsed() > DEADLINE => panic!("never saw {what}: {last:?}"),
            Err(_) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}

/// Polls until `holds`.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()).ok_or("it does not hold"));
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no {word:?} in:\n{text}");
    }
}

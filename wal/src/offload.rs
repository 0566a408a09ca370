//! Whether a thread submits its writes itself, or leaves that to the kernel's workers.
//!
//! Submitting should never sleep. But ext4 updates a file's time and extents right there, and may
//! wait for its journal, for as long as a commit takes. A worker costs each write one more wake,
//! so it is used only for a while after the thread has been seen to sleep.

use std::time::{Duration, Instant};

/// A submission that takes this long has slept, or has lost its core for a while.
const SLOW: Duration = Duration::from_micros(500);
/// How many are then watched, at two more system calls each, to tell which.
const WATCHED: u32 = 256;
const OFFLOAD_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Offload {
    #[default]
    Off,
    Watching {
        left: u32,
    },
    On {
        until: Instant,
    },
}

impl Offload {
    pub fn is_on(self) -> bool {
        matches!(self, Self::On { .. })
    }

    pub fn is_watching(self) -> bool {
        matches!(self, Self::Watching { .. })
    }

    /// A submission that ended `now` `took` this long. `has_slept` is known only while watching.
    pub fn after(self, now: Instant, took: Duration, has_slept: bool) -> Self {
        match self {
            Self::On { until } if now < until => self,
            Self::Watching { .. } if took >= SLOW && has_slept => Self::On {
                until: now + OFFLOAD_TIME,
            },
            Self::Watching { left: left @ 1.. } => Self::Watching { left: left - 1 },
            Self::Off | Self::Watching { .. } if took < SLOW => Self::Off,
            _ => Self::Watching { left: WATCHED },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_slow_submission_that_slept_turns_it_on_and_only_for_a_while() {
        let (now, quick) = (Instant::now(), SLOW / 10);
        assert_eq!(Offload::Off.after(now, quick, false), Offload::Off);
        let watching = Offload::Off.after(now, SLOW, false);
        assert!(watching.after(now, SLOW, false).is_watching());
        let calmed = (0..=WATCHED).fold(watching, |state, _| state.after(now, quick, true));
        assert_eq!(calmed, Offload::Off);

        let on = watching.after(now, SLOW, true);
        assert!(on.after(now + OFFLOAD_TIME / 2, quick, false).is_on());
        assert!(on.after(now + OFFLOAD_TIME, quick, false).is_watching());
    }
}

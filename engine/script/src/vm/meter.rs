//! Counts a script's work, and ends the script at a limit.
//!
//! A limit jumps past every `pcall`, from wherever it is reached, even the middle of a collection.
//! That leaves the state broken, which is harmless: the next run starts from an image.

use std::ffi::{c_int, c_void};

use crate::{Limit, Work};

unsafe extern "C" {
    fn baton_charge(ticks: i64);
    fn baton_stop(reason: c_int) -> !;
    fn baton_metered(body: extern "C" fn(*mut c_void), data: *mut c_void, ticks: *mut i64)
    -> c_int;
}

/// Eighths of a unit of [`Work`], fine enough to charge for single bytes.
#[derive(Clone, Copy)]
pub(crate) struct Ticks(pub(crate) usize);

const TICKS_PER_UNIT: u64 = 8;
/// Keeps sums of ticks far from overflow.
const MOST_WORK: u64 = 1 << 56;

impl From<Work> for Ticks {
    fn from(work: Work) -> Self {
        Self((work.0.min(MOST_WORK + 1) * TICKS_PER_UNIT) as usize)
    }
}

/// Why a body did not finish. `c/meter.h` has the first number too.
#[derive(Clone, Copy)]
pub(super) enum Stop {
    Work = 1,
    Memory = 2,
    HostPanic = 3,
}

/// Takes from the work left, or ends the script. Only for code that runs under [`metered`].
pub(crate) fn charge(ticks: Ticks) {
    // SAFETY: `metered` has set the exit point, and the frames since then own nothing.
    unsafe { baton_charge(ticks.0 as i64) }
}

pub(super) fn stop(reason: Stop) -> ! {
    // SAFETY: as in `charge`.
    unsafe { baton_stop(reason as c_int) }
}

/// Runs `body`, in which a panic aborts, and takes what it used from `work`.
pub(super) fn metered(work: &mut Work, mut body: &mut dyn FnMut()) -> Result<(), Limit> {
    extern "C" fn enter(body: *mut c_void) {
        // SAFETY: this is the pointer to `body` that is passed below.
        unsafe { (*body.cast::<&mut dyn FnMut()>())() }
    }
    let given = work.0.min(MOST_WORK);
    let mut ticks = (given * TICKS_PER_UNIT) as i64;
    // SAFETY: both pointers outlive the call.
    let reason = unsafe { baton_metered(enter, (&raw mut body).cast(), &raw mut ticks) };
    work.0 -= given - ticks.max(0) as u64 / TICKS_PER_UNIT;
    match reason {
        0 => Ok(()),
        _ if reason == Stop::Work as c_int => Err(Limit::Work),
        // The caller resumes a host's panic before it looks at this.
        _ => Err(Limit::Memory),
    }
}

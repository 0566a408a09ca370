//! Bounds on the memory and the time that one input may take.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Far above what any input needs. It is CPU time, so that a busy machine fails nothing.
const MOST_TIME: Duration = Duration::from_secs(3);

thread_local! {
    /// What this thread has allocated less what it has freed, which may have been another's.
    static LIVE: Cell<isize> = const { Cell::new(0) };
    static PEAK: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(bytes: isize) {
    LIVE.set(LIVE.get().wrapping_add(bytes));
    PEAK.set(PEAK.get().max(LIVE.get()));
}

#[expect(unsafe_code, reason = "an allocator cannot be written without it")]
// SAFETY: every call goes to the system's allocator unchanged, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size().cast_signed());
        // SAFETY: the caller keeps the contract of `alloc`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        count(-layout.size().cast_signed());
        // SAFETY: the caller keeps the contract of `dealloc`, and `System` gave out the memory.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// Runs `work`, which may hold `most_bytes` of new memory at a time.
#[track_caller]
pub fn in_memory<T>(most_bytes: usize, work: impl FnOnce() -> T) -> T {
    let before = LIVE.get();
    let outer_peak = PEAK.replace(before);
    let result = work();
    let held = (PEAK.get() - before).cast_unsigned();
    PEAK.set(PEAK.get().max(outer_peak));
    assert!(held <= most_bytes, "it held {held} bytes of {most_bytes}");
    result
}

/// The memory for a parser that goes by the bytes that it has, and never by a length that they claim.
pub fn in_proportion(input: &[u8]) -> usize {
    (16 << 10) + 32 * input.len()
}

pub fn in_time(work: impl FnOnce()) {
    let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap();
    let began = now();
    work();
    let took = now() - began;
    assert!(took <= MOST_TIME, "it took {took:?}");
}

#[test]
#[should_panic = "it held 2000 bytes of 1999"]
fn memory_counts_though_it_is_freed_again() {
    in_memory(1999, || drop(std::hint::black_box(vec![1_u8; 2000])));
}

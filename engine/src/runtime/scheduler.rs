//! The steady loop of a shard thread: which of its tasks have been woken, and waiting until one is.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use baton_netio::Reactor;
use crossbeam::utils::CachePadded;

const WORD_BITS: usize = u64::BITS as usize;

/// The tasks of one thread that have been woken. Waking one makes a system call only if the
/// thread is asleep.
#[derive(Debug)]
pub(crate) struct ReadySet {
    words: Vec<CachePadded<AtomicU64>>,
    is_asleep: CachePadded<AtomicBool>,
    unparker: OnceLock<Waker>,
}

struct TaskWaker(Arc<ReadySet>, usize);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let (set, task) = (&self.0, self.1);
        // Either this sees the thread asleep, or the thread sees the task before it sleeps.
        set.words[task / WORD_BITS].fetch_or(1 << (task % WORD_BITS), SeqCst);
        if set.is_asleep.load(SeqCst) && set.is_asleep.swap(false, SeqCst) {
            (set.unparker.get()).inspect(|unparker| unparker.wake_by_ref());
        }
    }
}

impl ReadySet {
    pub fn new(tasks: usize) -> Arc<Self> {
        let words = (0..tasks.div_ceil(WORD_BITS)).map(|_| CachePadded::default());
        Arc::new(Self {
            words: words.collect(),
            is_asleep: CachePadded::default(),
            unparker: OnceLock::new(),
        })
    }

    pub fn waker(self: &Arc<Self>, task: usize) -> Waker {
        Arc::new(TaskWaker(self.clone(), task)).into()
    }

    /// Whether `task` has been woken since it was last taken.
    pub fn take(&self, task: usize) -> bool {
        let (word, bit) = (&self.words[task / WORD_BITS], 1 << (task % WORD_BITS));
        word.load(Relaxed) & bit != 0 && word.fetch_and(!bit, SeqCst) & bit != 0
    }

    /// Moves the woken tasks below `end` to `tasks`, in their order.
    pub fn take_below(&self, end: usize, tasks: &mut Vec<usize>) {
        for (word, first) in self.words.iter().zip((0..end).step_by(WORD_BITS)) {
            let mask = u64::MAX >> WORD_BITS.saturating_sub(end - first);
            if word.load(Relaxed) & mask != 0 {
                let mut bits = word.fetch_and(!mask, SeqCst) & mask;
                while bits != 0 {
                    tasks.push(first + bits.trailing_zeros() as usize);
                    bits &= bits - 1;
                }
            }
        }
    }

    fn is_empty(&self) -> bool {
        self.words.iter().all(|word| word.load(SeqCst) == 0)
    }
}

pub(crate) struct Scheduler {
    reactor: Reactor,
    ready: Arc<ReadySet>,
    /// How long after its last work the thread polls, and does not sleep.
    spin: Duration,
}

impl Scheduler {
    /// From here on, what the thread connects or times waits on the scheduler's reactor.
    pub fn new(ready: Arc<ReadySet>, spin: Duration) -> io::Result<Self> {
        let reactor = Reactor::new()?;
        ready.unparker.get_or_init(|| reactor.unparker());
        Ok(Self {
            reactor,
            ready,
            spin,
        })
    }

    /// Looks at the sockets and timers, waits for at most `limit` if no task is woken, and returns the time.
    pub fn wait(&mut self, limit: Duration) -> io::Result<Instant> {
        if !self.spin.is_zero() {
            let began = Instant::now();
            while self.ready.is_empty() && began.elapsed() < self.spin {
                let now = self.turn(Duration::ZERO)?;
                if !self.ready.is_empty() {
                    return Ok(now);
                }
                // The kernel ends a synced write on a worker thread, which may need this core.
                std::thread::yield_now();
            }
        }
        self.ready.is_asleep.store(true, SeqCst);
        self.turn(if self.ready.is_empty() {
            limit
        } else {
            Duration::ZERO
        })
    }

    fn turn(&mut self, limit: Duration) -> io::Result<Instant> {
        self.reactor.wait(limit)?;
        self.ready.is_asleep.store(false, SeqCst);
        let now = Instant::now();
        self.reactor.wake(now);
        Ok(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_wake_from_another_thread_is_lost() {
        const TASKS: usize = 130;
        let ready = ReadySet::new(TASKS + 1);
        let mut scheduler = Scheduler::new(ready.clone(), Duration::ZERO).unwrap();
        let (order, orders) = std::sync::mpsc::channel::<Waker>();
        let waking = std::thread::spawn(move || orders.into_iter().for_each(Waker::wake));
        for task in (0..TASKS).cycle().take(20 * TASKS) {
            order.send(ready.waker(task)).unwrap();
            let (began, mut woken) = (Instant::now(), Vec::new());
            while woken.is_empty() {
                let patience = Duration::from_secs(60);
                assert!(scheduler.wait(patience).unwrap() - began < patience);
                ready.take_below(TASKS, &mut woken);
            }
            assert_eq!(woken, [task]);
        }
        drop(order);
        waking.join().unwrap();

        let mut woken = Vec::new();
        ready.waker(TASKS).wake();
        ready.take_below(TASKS, &mut woken);
        assert!(woken.is_empty() && ready.take(TASKS) && !ready.take(TASKS));
    }
}

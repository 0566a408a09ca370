//! Work that would hold up an executor, on a thread of its own.

use std::cell::Cell;
use std::io;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll};
use std::thread;

use atomic_waker::AtomicWaker;
use rustix::process::getpid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

thread_local! {
    static JOB_CORES: Cell<Option<CpuSet>> = const { Cell::new(None) };
}

/// Says where the jobs that this thread starts are to run. By default, it is where the main thread may.
pub fn set_job_cores(cores: CpuSet) {
    JOB_CORES.set(Some(cores));
}

/// One blocking call, and its result.
///
/// A pool, such as the `blocking` crate's, would put one lock between the shards and the
/// low-priority recovery thread, and run a shard's job on a thread that inherited that priority.
/// Jobs are rare, and bounded by their owners: a link has one lookup and one handshake at a time.
pub struct BlockingJob<T, E> {
    result: mpsc::Receiver<Result<T, E>>,
    task: Arc<AtomicWaker>,
}

impl<T: Send + 'static, E: From<io::Error> + Send + 'static> BlockingJob<T, E> {
    /// Runs `work` on a new thread called `name`.
    pub fn start(name: &str, work: impl FnOnce() -> Result<T, E> + Send + 'static) -> Self {
        let (sender, result) = mpsc::sync_channel(1);
        let task = Arc::new(AtomicWaker::new());
        let (waiting, cores) = (task.clone(), JOB_CORES.get());
        // If no thread can be had, the closure is dropped, and `poll` reports that.
        let _ = thread::Builder::new().name(name.into()).spawn(move || {
            // It inherits a shard's pin, and must leave that core to the shard if it can.
            let cores = cores.map_or_else(|| sched_getaffinity(Some(getpid())), Ok);
            let _ = cores.and_then(|cores| sched_setaffinity(None, &cores));
            // A send fails only if the job was dropped, and then nobody wants the result.
            let _ = sender.send(work());
            waiting.wake();
        });
        BlockingJob { result, task }
    }

    /// The result, once.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, E>> {
        self.task.register(cx.waker());
        match self.result.try_recv() {
            Ok(result) => Poll::Ready(result),
            Err(mpsc::TryRecvError::Empty) => Poll::Pending,
            Err(mpsc::TryRecvError::Disconnected) => {
                let error = io::Error::other("cannot start a thread; check `ulimit -u`");
                Poll::Ready(Err(error.into()))
            }
        }
    }
}

impl<T, E> Drop for BlockingJob<T, E> {
    fn drop(&mut self) {
        // The thread may outlive the executor, and must not keep its task allocated.
        self.task.take();
    }
}

//! The thread that prepares and recycles segments, so that the writer never waits for the filesystem.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::thread::{self, JoinHandle};

use rustix::thread::{CpuSet, sched_setaffinity};

use crate::disk::DiskFile;
use crate::position::Sequence;
use crate::store::Store;
use crate::{Error, Position};

/// What the two threads tell each other. The numbers are segments, and only grow.
#[derive(Default)]
struct Shared {
    /// Prepare segments up to this one.
    wanted: AtomicU32,
    /// Segments up to this one are needed soon.
    urgent: AtomicU32,
    /// Segments below this one may go.
    released: AtomicU32,
    /// The position of the last record that was durable at the last release.
    durable: AtomicU64,
    /// This segment was prepared, and will never be written.
    skipped: AtomicU32,
    /// Damage was found since the thread last looked.
    distrust: AtomicBool,
    stop: AtomicBool,
    failure: OnceLock<Error>,
}

pub(crate) struct Preallocator {
    shared: Arc<Shared>,
    prepared: Receiver<DiskFile>,
    thread: Option<JoinHandle<Store>>,
}

impl Preallocator {
    /// Starts on the next segment at once, and wakes `writer` for each segment and for a failure.
    pub fn spawn(mut store: Store, cores: Option<CpuSet>, writer: Waker) -> std::io::Result<Self> {
        let shared = Arc::new(Shared {
            wanted: AtomicU32::new(store.next().0),
            ..Shared::default()
        });
        let (sender, prepared) = sync_channel(1);
        let theirs = shared.clone();
        let thread = thread::Builder::new()
            .name("wal-prealloc".into())
            .spawn(move || {
                // If it fails, the thread works as well where it is.
                let _ = cores.map(|cores| sched_setaffinity(None, &cores));
                if let Err(error) = run(&mut store, &theirs, &sender, &writer) {
                    theirs.failure.get_or_init(|| error);
                    writer.wake_by_ref();
                }
                // The store holds the directory's lock, which must outlive the writer.
                store
            })?;
        Ok(Self {
            shared,
            prepared,
            thread: Some(thread),
        })
    }

    pub fn check(&self) -> Result<(), Error> {
        self.shared.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// Takes the next segment if it is ready.
    pub fn take(&self) -> Option<DiskFile> {
        self.prepared.try_recv().ok()
    }

    /// The same, but it waits. `None` means that the thread has failed.
    pub fn await_next(&self) -> Option<DiskFile> {
        self.prepared.recv().ok()
    }

    /// Has a segment that was just taken unlisted, before the one ordered next is handed over.
    pub fn skip(&self, sequence: Sequence) {
        self.shared.skipped.store(sequence.0, Release);
    }

    /// To be called once for each segment taken.
    pub fn order_next(&self) {
        self.shared.wanted.fetch_add(1, Release);
        self.wake();
    }

    pub fn hurry(&self, up_to: Sequence) {
        self.shared.urgent.store(up_to.0, Relaxed);
    }

    pub fn release(&self, below: Sequence, durable: Position) {
        self.shared.durable.store(durable.to_bits(), Release);
        if self.shared.released.fetch_max(below.0, Release) < below.0 {
            self.wake();
        }
    }

    pub fn distrust_files(&self) {
        self.shared.distrust.store(true, Release);
        self.wake();
    }

    /// Waits for the thread to finish what was released. Only the first call gets the store.
    pub fn stop(&mut self) -> Option<Store> {
        self.shared.stop.store(true, Release);
        self.wake();
        self.thread.take()?.join().ok()
    }

    fn wake(&self) {
        if let Some(thread) = &self.thread {
            thread.thread().unpark();
        }
    }
}

impl Drop for Preallocator {
    fn drop(&mut self) {
        self.stop();
    }
}

fn run(
    store: &mut Store,
    shared: &Shared,
    prepared: &SyncSender<DiskFile>,
    writer: &Waker,
) -> Result<(), Error> {
    loop {
        let stop = shared.stop.load(Acquire);
        // Read before `skipped`: a scrubber takes an empty segment behind a written one for damage.
        let wanted = shared.wanted.load(Acquire);
        let skipped = Sequence(shared.skipped.load(Acquire));
        let released = Sequence(shared.released.load(Acquire));
        // Read after `released`, so that a release which follows it recycles nothing damaged.
        if shared.distrust.swap(false, Acquire) {
            store.distrust_files()?;
        }
        store.release(released, Position::from_bits(shared.durable.load(Acquire)))?;
        store.retire(|sequence| sequence == skipped)?;
        let next = store.next().0;
        if !stop && next <= wanted {
            let file = store
                .prepare(|| next <= shared.urgent.load(Relaxed) || shared.stop.load(Relaxed))?;
            prepared
                .try_send(file)
                .expect("a segment is ordered only after the last was taken");
            writer.wake_by_ref();
        } else if !store.delete_surplus()? {
            if stop {
                return Ok(());
            }
            thread::park();
        }
    }
}

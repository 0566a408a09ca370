//! The io_uring, which carries the synced writes of any number of logs.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use io_uring::{IoUring, opcode, squeue, types::Fd};
use rustix::event::{EventfdFlags, eventfd};

use crate::Error;
use crate::disk::{Call, DiskFile};
use crate::format::BLOCK;
use crate::offload::Offload;
use crate::queue::Group;

/// What a notification's completion carries. That of a write carries its log's index.
const NOTIFY: u64 = u64::MAX;
/// How often in a row a write may be too short to advance.
const MAX_STALLS: u32 = 8;
/// How long a kernel that is short of memory gets, and how often, before the log fails.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(1);
const SHORTAGE_TRIES: u32 = 10_000;

/// Checks that this process can use io_uring. The error names the possible causes and their fixes.
pub fn probe() -> Result<(), Error> {
    // A seccomp profile may allow setting a ring up, and yet block entering it.
    let mut ring = Ring::new(1)?;
    ring.listen();
    ring.submit()
}

/// Makes the ring's descriptor readable, from any thread.
struct Notifier(OwnedFd);

impl Wake for Notifier {
    fn wake(self: Arc<Self>) {
        // This fails only if the counter is full, and then it is readable already.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }
}

struct PendingWrite {
    file: Arc<DiskFile>,
    group: Group,
    /// Durable so far.
    written: usize,
    stalls: u32,
}

/// The end of one log's write, for its [`Writer::complete`](crate::Writer::complete).
pub struct Completion {
    index: usize,
    pub(crate) result: Result<Group, Error>,
}

impl Completion {
    /// The index that the log was opened with.
    pub fn index(&self) -> usize {
        self.index
    }
}

/// One thread's ring. The [`Writer`](crate::Writer)s on it have one write in flight each, and
/// share its system calls. Its descriptor is readable while there is something to reap.
///
/// Dropping it waits for those writes, so drop it before the writers, which lock their directories.
pub struct Ring {
    uring: IoUring,
    notifier: Arc<Notifier>,
    listening: bool,
    offload: Offload,
    /// By log. The kernel may read a group's bytes until the write's completion is taken.
    pending: Vec<Option<PendingWrite>>,
}

impl Ring {
    /// A ring for the logs with indexes below `logs`.
    pub fn new(logs: usize) -> Result<Self, Error> {
        let entries = u32::try_from(logs + 1).unwrap_or(u32::MAX);
        let mut builder = IoUring::builder();
        let uring = match (builder.setup_coop_taskrun().setup_taskrun_flag()).build(entries) {
            // The flags save an interrupt for each completion, but need Linux 5.19.
            Err(cause) if cause.raw_os_error() == Some(libc::EINVAL) => IoUring::new(entries),
            built => built,
        };
        let notifier = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        Ok(Self {
            uring: uring.map_err(Error::ring)?,
            notifier: Arc::new(Notifier(notifier.map_err(Error::ring)?)),
            listening: false,
            offload: Offload::default(),
            pending: (0..logs).map(|_| None).collect(),
        })
    }

    /// Makes the descriptor readable, while the ring [listens](Self::listen).
    pub(crate) fn waker(&self) -> Waker {
        self.notifier.clone().into()
    }

    /// Has the next notification, or one not yet taken, post a completion.
    pub(crate) fn listen(&mut self) {
        if !std::mem::replace(&mut self.listening, true) {
            let poll = opcode::PollAdd::new(Fd(self.notifier.0.as_raw_fd()), libc::POLLIN as u32);
            // SAFETY: a poll refers to no memory.
            unsafe { self.push(&poll.build().user_data(NOTIFY)) }
        }
    }

    pub(crate) fn write(&mut self, index: usize, file: Arc<DiskFile>, group: Group) {
        let write = PendingWrite {
            file,
            group,
            written: 0,
            stalls: 0,
        };
        self.start_write(index, write);
    }

    fn start_write(&mut self, index: usize, pending: PendingWrite) {
        assert!(self.pending[index].is_none(), "one write at a time");
        let pending = self.pending[index].insert(pending);
        let (file, rest) = (&pending.file, &pending.group.bytes[pending.written..]);
        let rest = &rest[..file.faults.shorten(rest.len())];
        let descriptor = file.handle.descriptor().expect("a writer has real files");
        let write = opcode::Write::new(Fd(descriptor), rest.as_ptr(), rest.len() as u32)
            .offset((pending.group.start.offset() + pending.written) as u64)
            .rw_flags(libc::RWF_DSYNC);
        let mut flags = squeue::Flags::empty();
        flags.set(squeue::Flags::ASYNC, self.offload.is_on());
        // SAFETY: the bytes are on the heap, and `self.pending` keeps them unchanged and the file
        // open until the completion is taken. `drop` waits for that, or leaks them.
        unsafe { self.push(&write.build().flags(flags).user_data(index as u64)) }
    }

    /// # Safety
    ///
    /// Memory that `entry` refers to must stay valid until its completion.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller's promise.
        unsafe { self.uring.submission().push(entry) }
            .expect("each log has one entry at a time, and the notifier another");
    }

    /// Hands the kernel every write that has been started, in one call, if there is any.
    pub fn submit(&mut self) -> Result<(), Error> {
        // The kernel stops at an entry that it rejects, and reports that one as a completion.
        while !self.uring.submission().is_empty() {
            let before = (self.offload.is_watching()).then(|| (sleeps(), self.count_submitted()));
            let began = Instant::now();
            self.enter(0)?;
            let now = Instant::now();
            // A thread that loses its core here may find the data written, and then it waits for the
            // write's own flush. That is no wait for the journal, and shows in a new completion.
            let has_slept = before.is_some_and(|(slept, submitted)| {
                slept != sleeps() && self.uring.completion().len() <= submitted
            });
            self.offload = self.offload.after(now, now - began, has_slept);
        }
        Ok(())
    }

    /// How many entries the kernel has taken that have not been reaped.
    fn count_submitted(&mut self) -> usize {
        let entries = self.pending.iter().flatten().count() + usize::from(self.listening);
        entries - self.uring.submission().len()
    }

    /// Whether any write has yet to be reaped.
    pub fn is_writing(&self) -> bool {
        self.pending.iter().any(Option::is_some)
    }

    /// Submits, and blocks until there is something to reap.
    pub fn wait(&mut self) -> Result<(), Error> {
        self.enter(1)
    }

    fn enter(&mut self, completions: usize) -> Result<(), Error> {
        outlast_shortage(|| self.uring.submit_and_wait(completions)).map_err(Error::ring)
    }

    /// The next write that has ended. It makes no system call when nothing has completed.
    pub fn reap(&mut self) -> Result<Option<Completion>, Error> {
        while let Some((index, mut pending, result)) = self.take_completion()? {
            let result = match pending.advance(result) {
                Ok(()) if pending.written < pending.group.bytes.len() => {
                    self.start_write(index, pending);
                    self.submit()?;
                    continue;
                }
                Ok(()) => Ok(pending.group),
                Err(cause) => Err(Error::io("write and sync", &pending.file.path, cause)),
            };
            return Ok(Some(Completion { index, result }));
        }
        Ok(None)
    }

    /// Takes completions up to the next write's, which it returns.
    fn take_completion(&mut self) -> Result<Option<(usize, PendingWrite, i32)>, Error> {
        // A completion is posted only when its thread is in the kernel, which one that spins is not.
        if self.uring.submission().taskrun() {
            self.enter(0)?;
        }
        loop {
            let Some(completion) = self.uring.completion().next() else {
                return Ok(None);
            };
            let result = completion.result();
            if completion.user_data() != NOTIFY {
                let index = completion.user_data() as usize;
                let pending = self.pending[index].take().expect("a write was in flight");
                return Ok(Some((index, pending, result)));
            }
            self.listening = false;
            // This fails only if the counter is zero already.
            let _ = rustix::io::read(&self.notifier.0, &mut [0; 8]);
            // A poll is cancelled when the thread that began it ends; the next one replaces it.
            if result < 0 && result != -libc::ECANCELED {
                return Err(Error::ring(io::Error::from_raw_os_error(-result)));
            }
        }
    }
}

impl PendingWrite {
    fn advance(&mut self, result: i32) -> io::Result<()> {
        self.file.faults.check(Call::Commit)?;
        let written = usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))?;
        // Direct I/O can resume only at a block boundary.
        let unit = if self.file.direct { BLOCK } else { 1 };
        let progress = written / unit * unit;
        self.written += progress;
        self.stalls = if progress == 0 { self.stalls + 1 } else { 0 };
        match self.stalls {
            MAX_STALLS => Err(io::ErrorKind::WriteZero.into()),
            _ => Ok(()),
        }
    }
}

/// How often the calling thread has given up its core of its own accord.
fn sleeps() -> libc::c_long {
    // SAFETY: `rusage` is plain integers, and the call writes nothing else.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage.ru_nvcsw
    }
}

/// Entries that the kernel had no memory for stay in the ring, so entering again loses nothing.
fn outlast_shortage(mut enter: impl FnMut() -> io::Result<usize>) -> io::Result<()> {
    let mut tries = 0..SHORTAGE_TRIES;
    loop {
        let Err(cause) = enter() else { return Ok(()) };
        match cause.raw_os_error() {
            Some(libc::EINTR) => {}
            Some(libc::EAGAIN | libc::EBUSY | libc::ENOMEM) if tries.next().is_some() => {
                std::thread::sleep(SHORTAGE_PAUSE);
            }
            _ => return Err(cause),
        }
    }
}

impl AsRawFd for Ring {
    fn as_raw_fd(&self) -> RawFd {
        self.uring.as_raw_fd()
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while self.is_writing() {
            if self.wait().and_then(|()| self.take_completion()).is_err() {
                return std::mem::forget(std::mem::take(&mut self.pending));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shortage_or_a_signal_is_tried_again() {
        let enter = |errors: &[i32]| {
            let mut errors = errors.iter().map(|&it| io::Error::from_raw_os_error(it));
            let result = outlast_shortage(|| errors.next().map_or(Ok(1), Err));
            result.map_err(|error| error.raw_os_error())
        };
        assert_eq!(enter(&[libc::EAGAIN, libc::EINTR, libc::EBUSY]), Ok(()));
        assert_eq!(enter(&[libc::EAGAIN, libc::EPERM]), Err(Some(libc::EPERM)));
    }
}

//! The io_uring: one synced write at a time, and a way for another thread to wake its owner.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use io_uring::{IoUring, opcode, squeue, types::Fd};
use rustix::event::{EventfdFlags, eventfd};

use crate::Error;
use crate::disk::{Call, DiskFile};
use crate::format::BLOCK;
use crate::queue::Group;

const ENTRIES: u32 = 4;
const WRITE: u64 = 0;
const NOTIFY: u64 = 1;
/// How often in a row a write may be too short to advance.
const MAX_STALLS: u32 = 8;

/// Checks that this process can use io_uring. The error names the possible causes and their fixes.
pub fn probe() -> Result<(), Error> {
    // A seccomp profile may allow setting a ring up, and yet block entering it.
    Ring::new()?.listen()
}

/// Makes the ring's descriptor readable, from any thread.
pub(crate) struct Notifier(OwnedFd);

impl Notifier {
    pub fn notify(&self) {
        // This fails only if the counter is full, and then it is readable already.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    fn clear(&self) {
        // This fails only if the counter is zero already.
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

struct PendingWrite {
    group: Group,
    /// Durable so far.
    written: usize,
    stalls: u32,
}

pub(crate) struct Ring {
    uring: IoUring,
    pub notifier: Arc<Notifier>,
    listening: bool,
    /// The kernel may read this group's bytes until the write's completion is taken.
    pending: Option<PendingWrite>,
}

impl Ring {
    pub fn new() -> Result<Self, Error> {
        let uring = match IoUring::builder().setup_coop_taskrun().build(ENTRIES) {
            // The flag saves an interrupt for each completion, but needs Linux 5.19.
            Err(cause) if cause.raw_os_error() == Some(libc::EINVAL) => IoUring::new(ENTRIES),
            built => built,
        };
        let notifier = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        Ok(Self {
            uring: uring.map_err(Error::ring)?,
            notifier: Arc::new(Notifier(notifier.map_err(Error::ring)?)),
            listening: false,
            pending: None,
        })
    }

    pub fn is_writing(&self) -> bool {
        self.pending.is_some()
    }

    /// Has the next notification, or one not yet taken, post a completion.
    pub fn listen(&mut self) -> Result<(), Error> {
        if self.listening {
            return Ok(());
        }
        self.listening = true;
        let poll = opcode::PollAdd::new(Fd(self.notifier.0.as_raw_fd()), libc::POLLIN as u32);
        // SAFETY: a poll refers to no memory.
        unsafe { self.submit(&poll.build().user_data(NOTIFY)) }
    }

    pub fn write(&mut self, file: &DiskFile, group: Group) -> Result<(), Error> {
        self.start_write(
            file,
            PendingWrite {
                group,
                written: 0,
                stalls: 0,
            },
        )
    }

    fn start_write(&mut self, file: &DiskFile, pending: PendingWrite) -> Result<(), Error> {
        assert!(!self.is_writing(), "one write at a time");
        let pending = self.pending.insert(pending);
        let rest = &pending.group.bytes[pending.written..];
        let rest = &rest[..file.faults.shorten(rest.len())];
        let write = opcode::Write::new(Fd(file.file.as_raw_fd()), rest.as_ptr(), rest.len() as u32)
            .offset((pending.group.start.offset() + pending.written) as u64)
            .rw_flags(libc::RWF_DSYNC);
        // SAFETY: the bytes are on the heap, and `self.pending` keeps them unchanged until the
        // completion is taken. `drop` waits for that, or leaks them.
        unsafe { self.submit(&write.build().user_data(WRITE)) }
    }

    /// # Safety
    ///
    /// Memory that `entry` refers to must stay valid until its completion.
    unsafe fn submit(&mut self, entry: &squeue::Entry) -> Result<(), Error> {
        // SAFETY: the caller's promise.
        unsafe { self.uring.submission().push(entry) }
            .expect("at most two entries are outstanding");
        self.enter(0)
    }

    /// Blocks until there is something to reap.
    pub fn wait(&mut self) -> Result<(), Error> {
        self.enter(1)
    }

    fn enter(&mut self, completions: usize) -> Result<(), Error> {
        loop {
            match self.uring.submit_and_wait(completions) {
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                entered => return entered.map(drop).map_err(Error::ring),
            }
        }
    }

    /// The group being written to `file`, once all of it is durable.
    pub fn reap(&mut self, file: &DiskFile) -> Result<Option<Group>, Error> {
        let Some((mut pending, result)) = self.take_completions()? else {
            return Ok(None);
        };
        let failed = |cause| Error::io("write and sync", &file.path, cause);
        file.faults.check(Call::Commit).map_err(failed)?;
        let written =
            usize::try_from(result).map_err(|_| failed(io::Error::from_raw_os_error(-result)))?;
        // Direct I/O can resume only at a block boundary.
        let progress = if file.direct {
            written / BLOCK * BLOCK
        } else {
            written
        };
        pending.written += progress;
        if pending.written == pending.group.bytes.len() {
            return Ok(Some(pending.group));
        }
        pending.stalls = if progress == 0 { pending.stalls + 1 } else { 0 };
        if pending.stalls == MAX_STALLS {
            return Err(failed(io::ErrorKind::WriteZero.into()));
        }
        self.start_write(file, pending).map(|()| None)
    }

    /// Takes completions up to the write's, which it returns.
    fn take_completions(&mut self) -> Result<Option<(PendingWrite, i32)>, Error> {
        loop {
            let Some(completion) = self.uring.completion().next() else {
                return Ok(None);
            };
            let result = completion.result();
            if completion.user_data() == WRITE {
                return Ok(Some((
                    self.pending.take().expect("a write was in flight"),
                    result,
                )));
            }
            self.listening = false;
            self.notifier.clear();
            // A poll is cancelled when the thread that began it ends; the next one replaces it.
            if result < 0 && result != -libc::ECANCELED {
                return Err(Error::ring(io::Error::from_raw_os_error(-result)));
            }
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
            if self.wait().and_then(|()| self.take_completions()).is_err() {
                std::mem::forget(self.pending.take());
            }
        }
    }
}

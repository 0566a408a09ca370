//! Holds up whoever opens a file, as a slow disk would.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use super::eventually;

/// While it lasts, and for at most 45 s, another process that opens the file waits.
pub struct Lease(File);

impl Lease {
    pub fn take(path: &Path) -> Self {
        let lease = Self(File::open(path).unwrap());
        // It fails while the file is open elsewhere, as in a process that has yet to end.
        eventually("a lease", || lease.control(libc::F_SETLEASE, libc::F_WRLCK));
        // Otherwise the attempt to open it would end this process with SIGIO.
        lease.control(libc::F_SETOWN, 0).unwrap();
        lease
    }

    fn control(&self, command: i32, argument: i32) -> io::Result<()> {
        // SAFETY: the descriptor is open, and each command in this file takes an integer.
        match unsafe { libc::fcntl(self.0.as_raw_fd(), command, argument) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // Closing is not enough while another test's child, before its exec, shares the descriptor.
        _ = self.control(libc::F_SETLEASE, libc::F_UNLCK);
    }
}

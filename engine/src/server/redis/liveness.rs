//! Telling a client whose host has vanished from one that has paused its reading.
//!
//! The kernel's `TCP_USER_TIMEOUT` would end both. But the host of a paused client still answers
//! the probes of its closed window, and `TCP_INFO` shows that. No safe wrapper has these two calls.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use baton_netio::internal::{UNACKNOWLEDGED, probe_when_idle};
use libc::{IPPROTO_TCP, TCP_INFO, c_int, socklen_t, tcp_info};

/// From Linux 6.15.
const TCP_RTO_MAX_MS: c_int = 44;

/// The longest between two probes or resendings. By itself the kernel backs off to two minutes.
const PROBE_MILLIS: c_int = 5_000;

/// A host that is there has answered after this long.
const ANSWER_TIME: Duration = Duration::from_secs(1);

/// Has the kernel keep asking the client's host for an answer, whether or not data waits.
pub(super) fn keep_probing(socket: &impl AsFd) -> io::Result<()> {
    let (fd, millis) = (socket.as_fd().as_raw_fd(), PROBE_MILLIS);
    let (value, len) = ((&raw const millis).cast(), size_of::<c_int>() as socklen_t);
    // An older kernel refuses this, and then a long pause only delays the verdict.
    // SAFETY: the descriptor is borrowed, and the kernel reads no more than `len` bytes of `millis`.
    _ = unsafe { libc::setsockopt(fd, IPPROTO_TCP, TCP_RTO_MAX_MS, value, len) };
    probe_when_idle(socket)
}

/// Asks the kernel about one connection, but only when its host may have been silent for too long.
pub(super) struct Liveness {
    next_check: Instant,
}

impl Liveness {
    pub fn new(now: Instant) -> Self {
        Self {
            next_check: now + UNACKNOWLEDGED,
        }
    }

    pub fn has_vanished(&mut self, socket: &impl AsFd, now: Instant) -> bool {
        if now < self.next_check {
            return false;
        }
        let state = tcp_state(socket);
        let left = UNACKNOWLEDGED.saturating_sub(millis(state.tcpi_last_ack_recv));
        self.next_check = now + left.max(ANSWER_TIME);
        left.is_zero() && is_answer_overdue(&state)
    }
}

/// Silence alone proves nothing, since the kernel may not have asked, or may have asked just now.
fn is_answer_overdue(state: &tcp_info) -> bool {
    let since_answer = ANSWER_TIME..millis(state.tcpi_last_ack_recv);
    // What is sent again into a window that has shrunk counts as neither probe nor retransmission.
    let is_data_ignored =
        state.tcpi_unacked > 0 && since_answer.contains(&millis(state.tcpi_last_data_sent));
    state.tcpi_probes > 1 || state.tcpi_retransmits > 1 || is_data_ignored
}

/// All zeros if the kernel does not say, which reads as a host that has just answered.
fn tcp_state(socket: &impl AsFd) -> tcp_info {
    let (fd, mut len) = (
        socket.as_fd().as_raw_fd(),
        size_of::<tcp_info>() as socklen_t,
    );
    // SAFETY: it has only integers, for which any bytes are valid. The descriptor is borrowed, and
    // the kernel writes no more than `len` bytes.
    unsafe {
        let mut state: tcp_info = std::mem::zeroed();
        libc::getsockopt(fd, IPPROTO_TCP, TCP_INFO, (&raw mut state).cast(), &mut len);
        state
    }
}

fn millis(count: u32) -> Duration {
    Duration::from_millis(count.into())
}

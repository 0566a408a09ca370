//! Gives a command a poorer host than the test has. None of it needs root.

#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
use rustix::io::Errno;
use rustix::process::{self, Resource, Rlimit, Signal};
use rustix::thread::{self, CapabilitySet, CpuSet};

/// Private, because `step` must neither allocate nor lock.
fn before_exec(
    command: &mut Command,
    step: impl FnMut() -> io::Result<()> + Send + Sync + 'static,
) {
    // SAFETY: each step in this file only makes system calls, on values that were made before the fork.
    unsafe { command.pre_exec(step) };
}

pub(super) fn die_with_this_thread(command: &mut Command) {
    let parent = process::getpid();
    before_exec(command, move || {
        process::set_parent_process_death_signal(Some(Signal::KILL))?;
        // A parent that died before the signal was armed will never send it.
        match process::getppid() == Some(parent) {
            true => Ok(()),
            false => Err(Errno::SRCH.into()),
        }
    });
}

/// Lets it run on one core only, which is returned.
pub fn to_one_core(command: &mut Command) -> usize {
    let allowed = thread::sched_getaffinity(None).unwrap();
    let core = (0..CpuSet::MAX_CPU).rfind(|&core| allowed.is_set(core));
    let (core, mut only) = (core.unwrap(), CpuSet::new());
    only.set(core);
    before_exec(command, move || Ok(thread::sched_setaffinity(None, &only)?));
    core
}

/// Sets both the soft and the hard limit, also for root.
pub fn limit(command: &mut Command, resource: Resource, most: u64) {
    before_exec(command, move || {
        // Root is exempt from the limit on locked memory. Others have nothing to give up.
        _ = thread::remove_capability_from_bounding_set(CapabilitySet::IPC_LOCK);
        let (current, maximum) = (Some(most), Some(most));
        Ok(process::setrlimit(resource, Rlimit { current, maximum })?)
    });
}

/// Holds root to the modes of files, as any other user is held.
pub fn to_file_modes(command: &mut Command) {
    before_exec(command, || {
        for capability in [CapabilitySet::DAC_OVERRIDE, CapabilitySet::DAC_READ_SEARCH] {
            // Others have nothing to give up.
            _ = thread::remove_capability_from_bounding_set(capability);
        }
        Ok(())
    });
}

/// Lets it change no file's mode, as if another user owned them.
pub fn block_chmod(command: &mut Command) {
    #[cfg(target_arch = "x86_64")]
    block_call(command, libc::SYS_chmod, libc::EPERM);
    block_call(command, libc::SYS_fchmodat, libc::EPERM);
}

/// Lets it reach no name server, so that no query leaves this machine.
pub fn block_name_servers(command: &mut Command) {
    block_call(command, libc::SYS_connect, libc::ENETUNREACH);
}

/// Fails a system call with `errno`, as a container's seccomp profile does.
pub fn block_call(command: &mut Command, call: libc::c_long, errno: i32) {
    let steps = vec![load(0), skip_unless(BPF_JEQ, call as u32, 1)];
    fail_at_the_end_of(command, steps, errno);
}

/// Refuses `O_DIRECT`, as a filesystem without direct I/O does.
pub fn block_direct_io(command: &mut Command) {
    const THIRD_ARGUMENT: u32 = 32;
    let steps = vec![
        load(0),
        skip_unless(BPF_JEQ, libc::SYS_openat as u32, 3),
        load(THIRD_ARGUMENT),
        skip_unless(BPF_JSET, libc::O_DIRECT as u32, 1),
    ];
    fail_at_the_end_of(command, steps, libc::EINVAL);
}

fn step(code: u32, k: u32, jf: u8) -> sock_filter {
    let (code, jt) = (code as u16, 0);
    sock_filter { code, jt, jf, k }
}

fn load(offset: u32) -> sock_filter {
    step(BPF_LD | BPF_W | BPF_ABS, offset, 0)
}

fn skip_unless(test: u32, value: u32, steps: u8) -> sock_filter {
    step(BPF_JMP | test | BPF_K, value, steps)
}

/// A call that runs through `steps` fails, and one that skips a step further is allowed.
fn fail_at_the_end_of(command: &mut Command, mut steps: Vec<sock_filter>, errno: i32) {
    let verdicts = [
        libc::SECCOMP_RET_ERRNO | errno as u32,
        libc::SECCOMP_RET_ALLOW,
    ];
    steps.extend(verdicts.map(|verdict| step(BPF_RET | BPF_K, verdict, 0)));
    before_exec(command, move || {
        let program = libc::sock_fprog {
            len: steps.len() as u16,
            filter: steps.as_mut_ptr(),
        };
        thread::set_no_new_privs(true)?;
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: `program` and its steps outlive the call, which copies them.
        match unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &program) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    });
}

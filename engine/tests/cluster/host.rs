//! Cores and priorities as the kernel reports them, and hosts that withhold something.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use rustix::process::{Pid, Resource};
use rustix::thread::CpuSet;

use crate::harness::{
    Process, TableClient, Testbed, Turn, assert_mentions, baton, confine, local, run, scratch,
    wait_until,
};

#[derive(Debug)]
struct Thread {
    /// `None` if it may run on several.
    core: Option<usize>,
    cores: CpuSet,
    nice: i32,
}

/// Threads inherit their maker's name, so only the oldest of each name counts.
fn threads(process: &Process) -> BTreeMap<String, Thread> {
    let tasks = fs::read_dir(format!("/proc/{}/task", process.pid())).unwrap();
    let describe = |task: std::io::Result<fs::DirEntry>| {
        let read = |file| fs::read_to_string(task.as_ref().ok()?.path().join(file)).ok();
        let (name, stat, status) = (read("comm")?, read("stat")?, read("status")?);
        let nice = stat.rsplit_once(')')?.1.split_whitespace().nth(16)?;
        let cores = status.split_once("Cpus_allowed_list:")?.1.lines().next()?;
        let (core, nice) = (cores.trim().parse().ok(), nice.parse().ok()?);
        let id = Pid::from_raw(stat.split(' ').next()?.parse().ok()?);
        let cores = rustix::thread::sched_getaffinity(id).ok()?;
        Some((name.trim().to_owned(), Thread { core, cores, nice }))
    };
    let oldest_first = Vec::from_iter(tasks.filter_map(describe));
    oldest_first.into_iter().rev().collect()
}

#[test]
fn the_kernel_reports_the_pinning_and_the_low_priority() {
    let mut bed = Testbed::running(local(1).shards(2).set("recovery", "nice", 7));
    let threads = threads(bed.process(1));
    let allowed = rustix::thread::sched_getaffinity(None).unwrap().count();
    let shards = (0..allowed.min(2)).map(|index| &threads[&format!("baton-shard-{index}")]);
    let (mut cores, nice) = (Vec::new(), threads["baton"].nice);
    for shard in shards {
        assert!(
            shard.core.is_some() && !cores.contains(&shard.core),
            "{threads:#?}"
        );
        assert_eq!(shard.nice, nice);
        cores.push(shard.core);
    }
    for name in ["baton-recovery", "baton-snapshot"] {
        assert!(threads[name].core.is_some(), "{threads:#?}");
        assert_eq!(threads[name].nice, (nice + 7).min(19));
        assert!(allowed < 3 || !cores.contains(&threads[name].core));
    }
}

#[test]
fn without_pinning_every_thread_may_run_on_every_core() {
    let mut bed = Testbed::running(local(1).shards(2).set("cores", "pin", false));
    let threads = threads(bed.process(1));
    assert!(threads.contains_key("baton-shard-0"));
    assert!(
        threads.values().all(|it| it.core == threads["baton"].core),
        "{threads:#?}"
    );
    bed.client().fill(0..4, 16);
}

#[test]
fn no_other_thread_runs_on_a_shards_core_while_one_is_spare() {
    let mut bed = Testbed::running(local(1).shards(1));
    let has_spare = rustix::thread::sched_getaffinity(None).unwrap().count() > 1;
    let names = [
        "baton",
        "baton-log",
        "wal-prealloc",
        "baton-listener",
        "baton-ticker",
    ];
    // The main thread moves last, once the node has started.
    wait_until("the threads keep off the shard's core", || {
        let threads = threads(bed.process(1));
        let core = threads["baton-shard-0"].core.unwrap();
        let is_apart = |name: &&str| !threads[*name].cores.is_set(core);
        names.iter().all(|name| is_apart(name) == has_spare)
    });
}

#[test]
fn a_node_turns_huge_pages_off() {
    let mut bed = Testbed::running(local(1));
    let status = fs::read_to_string(format!("/proc/{}/status", bed.process(1).pid()));
    assert_mentions(&status.unwrap(), &["THP_enabled:\t0"]);
}

#[test]
fn a_node_that_returns_with_one_core_runs_and_says_what_shares_it() {
    let mut bed = Testbed::running(local(1).shards(3));
    bed.client().fill(0..12, 16);
    bed.stop(1);
    let mut core = 0;
    bed.start_with(1, |command| core = confine::to_one_core(command));
    let sharing = format!("recovery shares core {core} with shards 0, 1 and 2");
    assert_mentions(&bed.log(1), &[&sharing]);
    assert_eq!(threads(bed.process(1))["baton-shard-0"].core, Some(core));
    bed.client().fill(12..24, 16);
    bed.client().assert_filled(0..24, 16);
}

#[test]
fn a_blocked_io_uring_gets_one_message_with_both_causes() {
    let bed = Testbed::formatted(local(1));
    for errno in [libc::EPERM, libc::ENOSYS] {
        let mut command = bed.node_command("serve", 1);
        confine::block_call(&mut command, libc::SYS_io_uring_setup, errno);
        let outcome = run(command);
        outcome.assert_fails(1, &["seccomp", "kernel.io_uring_disabled"]);
        assert_eq!(outcome.stderr.lines().count(), 1, "{}", outcome.stderr);
    }
}

/// Returns whether the node has served. If not, it must have ended and named `remedy`.
fn runs_or_names_the_limit(bed: &mut Testbed, resource: Resource, most: u64, remedy: &str) -> bool {
    let mut command = bed.node_command("serve", 1);
    confine::limit(&mut command, resource, most);
    bed.spawn(1, command);
    let client = bed
        .client_builder()
        .timeout(std::time::Duration::from_millis(100));
    let (client, mut has_served) = (client.build().unwrap(), false);
    let is_turning_away = |bed: &Testbed| bed.log(1).contains("cannot accept");
    wait_until(&format!("service or a refusal at {most}"), || {
        has_served = client.submit_set("key", b"value").wait().is_ok();
        has_served || bed.process(1).has_ended() || is_turning_away(bed)
    });
    if bed.process(1).has_ended() {
        bed.wait(1).assert_fails(1, &[remedy]);
    } else {
        assert!(has_served || bed.log(1).contains(remedy));
        bed.kill(1);
    }
    has_served
}

#[test]
fn with_little_locked_memory_a_node_runs_or_names_the_limit() {
    let mut bed = Testbed::formatted(local(1));
    let served = [0, 64 << 10, 512 << 10, 600 << 10, 1 << 20, 2 << 20]
        .map(|bytes| runs_or_names_the_limit(&mut bed, Resource::Memlock, bytes, "ulimit -l"));
    assert!(!served[0]);
}

#[test]
fn with_few_open_files_a_node_runs_or_names_the_limit() {
    let mut bed = Testbed::formatted(local(1));
    let runs = |files| runs_or_names_the_limit(&mut bed, Resource::Nofile, files, "ulimit -n");
    assert_eq!([8, 12, 64].map(runs), [false, false, true]);
}

#[test]
fn whichever_call_runs_out_of_open_files_names_the_limit() {
    let mut bed = Testbed::formatted(local(1));
    let runs = |files| runs_or_names_the_limit(&mut bed, Resource::Nofile, files, "ulimit -n");
    let enough = (8..100).map(runs).position(|has_served| has_served);
    assert!(enough > Some(0));
}

#[test]
fn without_direct_io_the_log_is_buffered_and_the_node_says_so() {
    let mut bed = Testbed::formatted(local(1));
    bed.start_with(1, confine::block_direct_io);
    assert_mentions(&bed.log(1), &["no direct I/O", "buffered, synced writes"]);
    bed.client().fill(0..10, 1000);
    bed.kill(1);
    bed.start(1);
    bed.client().assert_filled(0..10, 1000);
}

#[test]
fn doctor_checks_the_host_prints_the_settings_and_leaves_nothing_behind() {
    let bed = Testbed::unformatted(local(3).set("recovery", "budget", "3MiB/s"));
    let report = run(bed.node_command("doctor", 2)).success();
    let topics =
        "io_uring,locked memory,open files,direct I/O,sync latency,cores,governor,link speed";
    assert_mentions(&report, &Vec::from_iter(topics.split(',')));
    assert_mentions(&report, &["budget = \"3MiB/s\"", "window = 64"]);
    assert_eq!(fs::read_dir(bed.dir()).unwrap().count(), 1);
}

#[test]
fn doctor_fails_only_if_the_node_could_not_run() {
    let (_turn, dir) = (Turn::take(2), scratch());
    let expect = |code, words: &[&str], withhold: fn(&mut Command)| {
        let mut command = baton(["doctor"]);
        withhold(command.current_dir(dir.path()));
        let outcome = run(command);
        assert_eq!(outcome.status.code(), Some(code), "{outcome:#?}");
        assert_mentions(&outcome.stdout, words);
    };
    expect(0, &["warn  direct I/O"], confine::block_direct_io);
    expect(0, &["warn  cores"], |it| _ = confine::to_one_core(it));
    expect(0, &["warn  open files", "ulimit -n"], |it| {
        confine::limit(it, Resource::Nofile, 200)
    });
    expect(1, &["FAIL", "ulimit -l"], |it| {
        confine::limit(it, Resource::Memlock, 64 << 10)
    });
    expect(1, &["FAIL  io_uring", "seccomp"], |it| {
        confine::block_call(it, libc::SYS_io_uring_setup, libc::EPERM);
    });
}

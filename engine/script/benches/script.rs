//! The cost of a short script, and how long hostile ones hold the thread. The host does no work.

use std::hint::black_box;
use std::iter;
use std::time::Instant;

use baton_script::{Call, Host, Limit, Protocol, Script, WORK_LIMIT, Work, digest, run};

/// What a lock library runs to release a lock.
const RELEASE: &str = "
    local token = redis.call('get', KEYS[1])
    if not token or token ~= ARGV[1] then return 0 end
    redis.call('del', KEYS[1])
    return 1";
const TOKEN: &[u8] = b"5f0c1e9a7b3d4c2e8a6f0b1d9e7c3a54";

struct HeldLock;

impl Host for HeldLock {
    fn call(&mut self, call: Call<'_>, reply: &mut Vec<u8>) -> Work {
        if call.bytes.starts_with(b"get") {
            [b"$32\r\n", TOKEN, b"\r\n"]
                .iter()
                .for_each(|part| reply.extend_from_slice(part));
        } else {
            reply.extend_from_slice(b":1\r\n");
        }
        Work(0)
    }
}

/// Runs a script `runs` times, and returns the seconds, the work and the verdict of one run.
fn measure(source: &str, runs: u32) -> (f64, u64, Result<(), Limit>) {
    let script = Script {
        digest: digest(source.as_bytes()),
        source: source.as_bytes(),
    };
    let (mut work, mut verdict, mut reply) = (WORK_LIMIT, Ok(()), Vec::new());
    let start = Instant::now();
    for _ in 0..runs {
        work = WORK_LIMIT;
        reply.clear();
        let (keys, args) = (iter::once(&b"lock:orders"[..]), iter::once(TOKEN));
        verdict = run(
            black_box(&script),
            keys,
            args,
            Protocol::Resp2,
            16 << 20,
            &mut work,
            &mut HeldLock,
            &mut reply,
        );
    }
    (
        start.elapsed().as_secs_f64() / f64::from(runs),
        WORK_LIMIT.0 - work.0,
        verdict,
    )
}

fn main() {
    for (name, source) in [("return 1", "return 1"), ("lock release", RELEASE)] {
        let (seconds, work, _) = measure(source, 500_000);
        println!("{:7.2} µs  {work:8} work  {name}", seconds * 1e6);
    }
    for line in include_str!("../tests/endless.txt").lines() {
        let (name, source) = line
            .split_once(": ")
            .expect("a line has a name and a script");
        let (seconds, work, verdict) = measure(source, 1);
        println!(
            "{:7.0} ms  {work:8} work  {name}: {verdict:?}",
            seconds * 1e3
        );
    }
}

//! A run depends on nothing but its inputs.

use std::fmt::Write;
use std::{env, fs, thread};

use baton_script::{Script, WORK_LIMIT, digest};

use crate::host::{Outcome, Store, outcome, reply, run_on, script};

/// Scripts whose results would show any trace of addresses, of earlier runs or of the platform.
const REVEALING: &str = include_str!("../revealing.txt");
const ENDLESS: &str = include_str!("../endless.txt");

fn named(list: &str) -> impl Iterator<Item = (&str, &str)> {
    list.lines().map(|line| line.split_once(": ").unwrap())
}

fn outcomes() -> Vec<Outcome> {
    named(REVEALING)
        .map(|(_, source)| outcome(source))
        .collect()
}

#[test]
fn a_used_thread_agrees_with_a_fresh_one() {
    let fresh: Vec<_> = named(REVEALING)
        .map(|(_, source)| thread::spawn(|| outcome(source)).join().unwrap())
        .collect();
    assert_eq!(outcomes(), fresh);
    assert_eq!(outcomes(), fresh, "from the cache");
    for (_, source) in named(ENDLESS).step_by(5) {
        assert!(outcome(source).0.is_err());
    }
    assert_eq!(outcomes(), fresh, "after limits");
    for number in 0..2000 {
        assert_eq!(reply(&format!("return {number}")), format!(":{number}\r\n"));
    }
    assert_eq!(outcomes(), fresh, "after evictions");
}

#[test]
fn scripts_with_one_digest_do_not_share_code() {
    assert_eq!(reply("return 1"), ":1\r\n");
    let other = Script {
        digest: script("return 1").digest,
        source: b"return 2",
    };
    assert_eq!(
        run_on(&mut Store::default(), &other, WORK_LIMIT).0,
        Ok(":2\r\n".into())
    );
}

/// Replicas of two builds diverge if these differ. `BATON_RECORD=1` writes the file anew, which
/// is right only for a change that waits for a new feature level.
#[test]
fn work_and_results_are_those_of_every_other_build() {
    let mut report = String::new();
    for (name, source) in named(REVEALING) {
        let (result, work) = outcome(source);
        writeln!(report, "{name}: {work} {result:?}").unwrap();
    }
    for (name, source) in named(ENDLESS) {
        let (result, work) = outcome(source);
        writeln!(report, "{name}: {work} {:?}", result.expect_err(name)).unwrap();
    }
    let cases: Vec<serde_json::Value> =
        serde_json::from_str(include_str!("../redis_cases.json")).unwrap();
    let work: Vec<_> = cases
        .iter()
        .map(|case| outcome(case["script"].as_str().unwrap()).1)
        .collect();
    let summary = digest(format!("{work:?}").as_bytes());
    writeln!(
        report,
        "work of the Redis cases: {} {:02x?}",
        work.iter().sum::<u64>(),
        &summary[..6]
    )
    .unwrap();

    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden.txt");
    if env::var_os("BATON_RECORD").is_some() {
        fs::write(path, &report).unwrap();
    }
    assert_eq!(report, fs::read_to_string(path).unwrap());
}

#[test]
fn a_nan_costs_the_same_as_a_key_whatever_its_sign() {
    let lookups = |first: &str, second: &str| {
        crate::host::outcome(&format!(
            "local t, nans = {{}}, {{0/0}} nans[2] = -nans[1] for i = 1, 64 do t[i + 0.5] = i end \
             local key, other = nans[{first}], nans[{second}] for i = 1, 1000 do local _ = t[key] end"
        ))
    };
    assert_eq!(lookups("1", "2"), lookups("2", "1"));
}

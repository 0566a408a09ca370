//! Runs the target that `BATON_FUZZ_TARGET` names under libFuzzer, after writing its seeds to the
//! directory `BATON_FUZZ_SEEDS`, if that is set. The script `run` builds and starts it.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, process};

use baton_fuzz_targets::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("BATON_FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.iter().find(|target| target.name == name);
    found.unwrap_or_else(|| {
        let names = TARGETS.each_ref().map(|target| target.name).join(", ");
        eprintln!("there is no target {name:?}; set BATON_FUZZ_TARGET to one of {names}");
        process::exit(2)
    })
});

fn write_seeds(target: &Target) {
    let Some(dir) = env::var_os("BATON_FUZZ_SEEDS") else {
        return;
    };
    for (number, seed) in (target.seeds)().iter().enumerate() {
        let path = Path::new(&dir).join(format!("seed-{number}"));
        fs::write(&path, seed).unwrap_or_else(|error| panic!("cannot write {path:?}: {error}"));
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(&TARGET), |input: &[u8]| TARGET.check(input));

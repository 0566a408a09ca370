//! Each target on its seeds and on random mutations of them.

mod mutate;

use std::panic::catch_unwind;

use crate::TARGETS;

fn run(name: &str, mutations: usize) {
    let target = TARGETS.iter().find(|it| it.name == name).unwrap();
    let seeds = (target.seeds)();
    assert!(
        seeds == (target.seeds)(),
        "the seeds differ from call to call"
    );
    let mut random = fastrand::Rng::with_seed(1);
    let mutated = (0..mutations).map(|_| mutate::any_of(&seeds, &mut random));
    for input in seeds.iter().cloned().chain(mutated) {
        let result = catch_unwind(|| target.check(&input));
        assert!(result.is_ok(), "it fails for b\"{}\"", input.escape_ascii());
    }
}

macro_rules! mutations {
    ($($test:ident: $name:literal, $count:literal;)*) => {$(
        #[test]
        fn $test() {
            run($name, $count);
        }
    )*};
}

mutations! {
    frames_keep_their_properties: "frames", 50_000;
    handshakes_keep_their_properties: "handshake", 30_000;
    logs_keep_their_properties: "wal", 2_000;
    snapshots_keep_their_properties: "snapshot", 5_000;
    applications_keep_their_properties: "application", 30_000;
    backups_keep_their_properties: "backup", 20_000;
    redis_requests_keep_their_properties: "resp", 5_000;
    cluster_files_keep_their_properties: "cluster-file", 40_000;
    http_requests_keep_their_properties: "http", 25_000;
}

//! A backup's manifest, and the identity file, which is made of the same fields. Each is refused
//! with its path, or is exactly what Baton would write.

use std::path::Path;
use std::sync::LazyLock;

use baton_engine::fuzz::{OpenBackup, OpenIdentity, sample_identities, sample_manifest};
use baton_tuning::ShardId;

use crate::bounds::{in_memory, in_proportion};
use crate::input::{choices, join, repair_checksum};
use crate::samples::CLUSTER;
use crate::scratch;
use crate::snapshot::file;

const CONTENTS: [&[u8]; 2] = [b"first", b"the second"];

static SNAPSHOTS: LazyLock<[Vec<u8>; 2]> =
    LazyLock::new(|| [0, 1].map(|at| file::sample(ShardId::new(at), CONTENTS[usize::from(at)])));

pub fn check(input: &[u8]) {
    let ([kind, repairs], bytes) = choices(input);
    let mut bytes = bytes.to_vec();
    if repairs % 2 == 1 {
        repair_checksum(&[], &mut bytes);
    }
    match kind % 2 {
        0 => check_manifest(&bytes),
        _ => check_identity(&bytes),
    }
}

fn check_manifest(bytes: &[u8]) {
    let dir = scratch::dir();
    let (root, path) = (dir.path(), dir.path().join("manifest"));
    scratch::write(&path, bytes);
    let backup = match in_memory(in_proportion(bytes), || OpenBackup::new(root)) {
        Ok(backup) => backup,
        Err(error) => return assert!(error.contains(path.to_str().unwrap()), "{error}"),
    };
    assert_eq!(backup.encode_manifest(), bytes);
    for (shard, snapshot) in SNAPSHOTS.iter().enumerate() {
        let dir = root.join(format!("snapshot-{shard:03}"));
        scratch::write(&file::path(&dir), snapshot);
    }
    for (shard, &id) in backup.snapshots().iter().enumerate().take(3) {
        let is_listed = SNAPSHOTS.get(shard).map(|it| file::id_of(it)) == Some(id);
        let loaded = backup.load(ShardId::new(shard as u16));
        assert_eq!(loaded.ok(), is_listed.then(|| CONTENTS[shard].to_vec()));
    }
}

fn check_identity(bytes: &[u8]) {
    let path = "data/identity";
    match in_memory(in_proportion(bytes), || {
        OpenIdentity::new(bytes, Path::new(path))
    }) {
        Ok(identity) => {
            assert_eq!(identity.encode(), bytes);
            let voters = Vec::from_iter(identity.options(&CLUSTER).founders.iter());
            assert_eq!(voters, identity.founders());
        }
        Err(error) => assert!(error.contains(path), "{error}"),
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let manifest = sample_manifest(&SNAPSHOTS.each_ref().map(|it| file::id_of(it)));
    let identities = sample_identities().into_iter().map(|bytes| (1, bytes));
    let files = identities.chain([(0, manifest)]);
    let both = |(kind, bytes)| [0, 1].map(|repairs| join(&[kind, repairs], &[&bytes]));
    files.flat_map(both).collect()
}

//! A `[[skip]]` is added to a cluster file, and nothing else about the file changes.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::thread;

use baton_tuning::{Cluster, ShardId, Skip, append_skip};

const EXAMPLE: &str = include_str!("fixtures/cluster.toml");
const SKIP: Skip = Skip::new(ShardId::new(1), 7, 3, u32::MAX);

#[test]
fn the_file_stays_as_it_was_saved() {
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let dir = tempfile::tempdir().unwrap();
    let (file, link) = (dir.path().join("cluster.toml"), dir.path().join("link"));
    symlink(&file, &link).unwrap();
    let table = "\n[[skip]]\nshard = 1\nslot = 7\ncommand = 3\nchecksum = 4294967295\n";
    for (mark, encoding) in [("", 0), ("\u{feff}", 0), ("\u{feff}", 1), ("\u{feff}", 2)] {
        for (before, end) in [(EXAMPLE, "\n"), (EXAMPLE.trim_end(), "\r\n")] {
            let saved =
                |text: &str| encodings[encoding](&format!("{mark}{text}").replace('\n', end));
            fs::write(&file, saved(before)).unwrap();
            fs::set_permissions(&file, Permissions::from_mode(0o640)).unwrap();
            assert!(append_skip(&link, SKIP).unwrap());
            assert!(!append_skip(&link, SKIP).unwrap());
            assert_eq!(
                fs::read(&file).unwrap(),
                saved(&format!("{EXAMPLE}{table}"))
            );
            assert_eq!(
                fs::metadata(&file).unwrap().permissions().mode() & 0o777,
                0o640
            );
            assert_eq!(Cluster::load(&file).unwrap().settings.skips, [SKIP]);
        }
    }
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 2);
}

#[test]
fn a_file_that_would_not_load_is_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("cluster.toml");
    for (text, words) in [
        (
            EXAMPLE.replace("shards = 2", "shards = 1"),
            "below `shards` (1)",
        ),
        (format!("skip = []\n{EXAMPLE}"), "not added"),
        (
            EXAMPLE.to_owned() + &"#".repeat((1 << 20) - EXAMPLE.len()),
            "over 1 MiB",
        ),
    ] {
        fs::write(&file, &text).unwrap();
        let message = append_skip(&file, SKIP).unwrap_err().to_string();
        assert!(
            message.contains(words) && !message.contains(", line"),
            "{message}"
        );
        assert_eq!(fs::read_to_string(&file).unwrap(), text);
    }
}

#[test]
fn callers_at_the_same_time_lose_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let file = &dir.path().join("cluster.toml");
    fs::write(file, EXAMPLE).unwrap();
    thread::scope(|scope| {
        for slot in 0..8 {
            scope.spawn(move || append_skip(file, Skip::new(ShardId::new(0), slot, 0, 0)).unwrap());
        }
    });
    assert_eq!(Cluster::load(file).unwrap().settings.skips.len(), 8);
}

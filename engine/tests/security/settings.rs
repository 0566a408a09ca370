//! What keeps a node from starting, and who may read its files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use baton_engine::table::Table;
use baton_engine::{LocalCluster, Node, NodeErrorKind};

use crate::bed::*;

/// The directory is not formatted, so a node that passes the checks stops there, and binds nothing.
fn complaint(bed: &Bed) -> Option<String> {
    let error = Node::start::<Table>(&bed.cluster, FIRST).unwrap_err();
    match error.kind() {
        NodeErrorKind::Security => Some(error.to_string()),
        NodeErrorKind::Unformatted => None,
        _ => panic!("{error}"),
    }
}

#[test]
fn a_node_is_not_open_beyond_loopback_unless_the_file_says_so() {
    let open = LocalCluster::new(1).addresses(vec!["192.0.2.1:7101".parse().unwrap()]);
    let judge = |plan: LocalCluster| complaint(&Bed::new(&plan));
    assert_says(judge(open.clone()).unwrap(), "set `secret_file`");
    assert_eq!(
        judge(open.clone().redis(true).set("security", "insecure", true)),
        None
    );

    let secret = open.set("security", "secret_file", "secret");
    assert_eq!(judge(secret.clone()), None);
    assert_says(
        judge(secret.clone().redis(true)).unwrap(),
        "set `password_file`",
    );
    assert_eq!(
        judge(
            secret
                .redis(true)
                .set("security", "password_file", "password")
        ),
        None
    );
}

#[test]
fn a_bad_file_is_named_and_not_quoted() {
    let other = Bed::new(&encrypted(1));
    let other_key = fs::read_to_string(other.path("node.key")).unwrap();
    for (file, contents, cause) in [
        ("secret", "", "fewer than 16 bytes"),
        ("secret", "short\n", "fewer than 16 bytes"),
        ("password", "\u{feff}\r\n", "fewer than 8 bytes"),
        ("password", &format!("{SECRET}\n"), "hold the same"),
        ("password", &format!("{SECRET} "), "hold the same"),
        ("ca.pem", SECRET, "`authority_file`"),
        ("node.pem", SECRET, "`certificate_file`"),
        ("node.key", &format!("-----BEGIN {SECRET}"), "`key_file`"),
        ("node.key", &other_key, "`key_file`"),
    ] {
        let bed = Bed::new(&encrypted(1));
        fs::write(bed.path(file), contents).unwrap();
        assert_says(complaint(&bed).unwrap(), cause);
    }
}

#[test]
fn data_files_are_private() {
    fn count_private(path: &Path) -> usize {
        let mode = path.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{path:?} has mode {mode:o}");
        let entries = fs::read_dir(path).into_iter().flatten();
        1 + entries
            .map(|it| count_private(&it.unwrap().path()))
            .sum::<usize>()
    }
    let mut bed = Bed::running(&locked(1).set("log", "snapshot_bytes", "64KiB"));
    let client = client(baton_engine::Client::builder(&bed.cluster));
    eventually(|| {
        set_and_get(&client, b"key", &vec![7; 512 << 10]);
        let status = admin(&bed.cluster).node_status(FIRST).unwrap();
        (status[0].snapshot.get() > 0).then_some(())
    });
    bed.nodes.clear();
    assert!(count_private(&bed.cluster.nodes[0].data) > 6);
}

#[test]
fn certificates_and_keys_may_be_in_utf_16() {
    let bed = Bed::new(&encrypted(1));
    for file in ["ca.pem", "node.pem", "node.key"].map(|name| bed.path(name)) {
        let text = format!("\u{feff}{}", fs::read_to_string(&file).unwrap());
        let bytes = text.encode_utf16().flat_map(u16::to_le_bytes);
        fs::write(file, Vec::from_iter(bytes)).unwrap();
    }
    assert_eq!(complaint(&bed), None);
}

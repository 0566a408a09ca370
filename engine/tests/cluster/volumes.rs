//! A data directory that the node's user may write to, and does not own.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use crate::harness::{TableClient, Testbed, confine, local, run};

const VOLUME_MODE: u32 = 0o2770;

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o7777
}

/// Returns how many files and directories there are in `dir`.
fn assert_contents_private(dir: &Path) -> usize {
    let check = |entry: std::io::Result<fs::DirEntry>| {
        let path = entry.unwrap().path();
        assert_eq!(mode(&path) & 0o077, 0, "{path:?}");
        1 + assert_contents_private(&path)
    };
    fs::read_dir(dir).into_iter().flatten().map(check).sum()
}

/// Has `command` fill a new volume, and starts the node on it.
fn start_on_volume(bed: &mut Testbed, mut command: Command) {
    let volume = bed.data(1);
    fs::create_dir_all(&volume).unwrap();
    fs::set_permissions(&volume, Permissions::from_mode(VOLUME_MODE)).unwrap();
    confine::block_chmod(&mut command);
    run(command).success();
    bed.start_with(1, confine::block_chmod);
    assert_eq!(mode(&volume) & 0o777, VOLUME_MODE & 0o777);
}

#[test]
fn init_and_restore_leave_the_volumes_mode_and_keep_their_own_files_private() {
    let mut bed = Testbed::unformatted(local(1));
    let init = bed.node_command("init", 1);
    start_on_volume(&mut bed, init);
    bed.client().fill(0..4, 16);
    let backup = bed.dir().join("backup");
    let backup = backup.to_str().unwrap();
    run(bed.command(["backup", "--to", backup])).success();
    bed.stop(1);
    assert!(assert_contents_private(&bed.data(1)) > 5);

    fs::remove_dir_all(bed.data(1)).unwrap();
    let restore = bed.command(["restore", "--node", "1", "--from", backup]);
    start_on_volume(&mut bed, restore);
    bed.client().assert_filled(0..4, 16);
    bed.stop(1);
    assert!(assert_contents_private(&bed.data(1)) > 5);
}

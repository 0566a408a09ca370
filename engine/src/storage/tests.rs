use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use baton_core::founding::{DiskId, Roster, Stage};
use baton_tuning::{Cluster, NodeId, ShardId};
use baton_wal::{Options, Wal};
use tempfile::TempDir;

use super::fields::seal;
use super::{DataDir, StorageError, files};

const ONE: NodeId = NodeId::new(1);
const SHARD: ShardId = ShardId::new(1);

/// A cluster of two shards, whose node `n` has the `n`th port and its data in `folder/data/n`.
pub(crate) fn cluster(folder: &Path, ports: &[u16]) -> Cluster {
    let mut text = "name = \"test\"\nprofile = \"laptop\"\nshards = 2\n".to_owned();
    for (id, port) in (1..).zip(ports) {
        text +=
            &format!("[[node]]\nid = {id}\naddress = \"127.0.0.1:{port}\"\ndata = \"data/{id}\"\n");
    }
    Cluster::parse(&text, folder).unwrap()
}

fn formatted() -> (TempDir, Cluster, PathBuf) {
    let folder = TempDir::new().unwrap();
    let cluster = cluster(folder.path(), &[1, 2, 3]);
    DataDir::format(&cluster, ONE).unwrap();
    let root = cluster.nodes[0].data.clone();
    (folder, cluster, root)
}

fn walk(path: &Path) -> Vec<PathBuf> {
    let mut found = vec![path.to_owned()];
    if path.is_dir() {
        found.extend(files::entries(path).unwrap().iter().flat_map(|p| walk(p)));
    }
    found
}

fn contents(root: &Path) -> Vec<(Option<Vec<u8>>, PathBuf)> {
    walk(root)
        .into_iter()
        .map(|p| (fs::read(&p).ok(), p))
        .collect()
}

fn open_wal(data: &DataDir, id_of: ShardId) -> Result<Wal, baton_wal::Error> {
    Wal::open(
        &data.wal_dir(SHARD),
        data.log_id(id_of),
        Options::default(),
        |_, _| {},
    )
}

macro_rules! assert_fails {
    ($result:expr, $variant:ident) => {
        let result = $result;
        assert!(
            matches!(result, Err(StorageError::$variant { .. })),
            "{result:?}"
        );
    };
}
pub(super) use assert_fails;

#[test]
fn a_formatted_directory_is_private_and_has_a_log_for_each_shard() {
    let (_folder, cluster, root) = formatted();
    for path in walk(&root) {
        let mode = path.metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!(mode, if path.is_dir() { 0o700 } else { 0o600 }, "{path:?}");
    }
    let data = DataDir::open(&cluster, ONE).unwrap();
    let identity = data.identity();
    assert_eq!(
        (&*identity.name, identity.node, identity.shards),
        ("test", ONE, 2)
    );
    assert_eq!(identity.founders, [1, 2, 3].map(NodeId::new));
    assert_eq!(identity.cluster_id(), None);
    assert!(open_wal(&data, ShardId::new(0)).is_err());
    open_wal(&data, SHARD).unwrap().close().unwrap();
}

#[test]
fn a_wiped_directory_does_not_open_and_formats_as_another_disk() {
    let (_folder, cluster, root) = formatted();
    let old = DataDir::open(&cluster, ONE).unwrap().identity().disk;
    fs::remove_dir_all(&root).unwrap();
    let message = DataDir::open(&cluster, ONE).unwrap_err().to_string();
    assert!(
        message.contains("`baton init`") && message.contains("replaced"),
        "{message}"
    );
    assert!(!root.exists());
    fs::create_dir_all(root.join("lost+found")).unwrap();
    assert_fails!(DataDir::open(&cluster, ONE), Unformatted);
    DataDir::format(&cluster, ONE).unwrap();
    assert_ne!(DataDir::open(&cluster, ONE).unwrap().identity().disk, old);
}

#[test]
fn format_leaves_a_node_and_foreign_files_alone() {
    let (_folder, cluster, root) = formatted();
    let before = contents(&root);
    assert_fails!(DataDir::format(&cluster, ONE), AlreadyFormatted);
    assert_eq!(contents(&root), before);

    fs::remove_file(root.join("identity")).unwrap();
    fs::write(root.join("notes.txt"), "mine").unwrap();
    let before = contents(&root);
    assert_fails!(DataDir::format(&cluster, ONE), ForeignFile);
    assert_eq!(contents(&root), before);
}

#[test]
fn an_interrupted_format_can_be_run_again() {
    let (_folder, cluster, root) = formatted();
    fs::rename(root.join("identity"), root.join("identity.new")).unwrap();
    fs::remove_dir_all(root.join("shard-000/wal")).unwrap();
    assert_fails!(DataDir::open(&cluster, ONE), Unformatted);
    DataDir::format(&cluster, ONE).unwrap();
    let data = DataDir::open(&cluster, ONE).unwrap();
    open_wal(&data, SHARD).unwrap().close().unwrap();
}

#[test]
fn data_that_lost_its_identity_is_never_wiped() {
    let uses: [fn(&DataDir); 2] = [
        |data| open_wal(data, SHARD).unwrap().close().unwrap(),
        |data| {
            _ = data
                .snapshots(SHARD)
                .write(Default::default(), |_| Ok(()))
                .unwrap()
        },
    ];
    for use_it in uses {
        let (_folder, cluster, root) = formatted();
        use_it(&DataDir::open(&cluster, ONE).unwrap());
        fs::remove_file(root.join("identity")).unwrap();
        let before = walk(&root);
        assert_fails!(DataDir::format(&cluster, ONE), IdentityLost);
        assert_fails!(DataDir::open(&cluster, ONE), IdentityLost);
        assert_eq!(walk(&root), before);
    }
}

#[test]
fn a_directory_opens_only_for_its_own_node_and_cluster() {
    let (folder, ours, root) = formatted();
    let edited = |edit: &dyn Fn(&mut Cluster)| {
        let mut cluster = ours.clone();
        edit(&mut cluster);
        cluster
    };
    assert_fails!(
        DataDir::open(&edited(&|c| c.name = "other".into()), ONE),
        WrongCluster
    );
    assert_fails!(DataDir::open(&edited(&|c| c.shards = 3), ONE), WrongShards);
    let swapped = edited(&|c| c.nodes[1].data = root.clone());
    assert_fails!(DataDir::open(&swapped, NodeId::new(2)), WrongNode);
    assert_fails!(
        DataDir::open(&cluster(folder.path(), &[1]), ONE),
        WrongNodes
    );
    assert_fails!(DataDir::open(&ours, NodeId::new(9)), Config);
    DataDir::open(&cluster(folder.path(), &[4, 5, 6]), ONE).expect("addresses may change");
}

#[cfg(feature = "server")]
#[test]
fn a_directory_has_one_user_and_inspection_changes_nothing() {
    let (_folder, cluster, root) = formatted();
    let data = DataDir::open(&cluster, ONE).unwrap();
    assert_fails!(DataDir::open(&cluster, ONE), InUse);
    assert_fails!(DataDir::format(&cluster, ONE), InUse);
    assert_fails!(DataDir::open_read_only(&root), InUse);
    drop(data);

    let before = contents(&root);
    let data = DataDir::open_read_only(&root).unwrap();
    assert_fails!(DataDir::open(&cluster, ONE), InUse);
    let store = data.snapshots(SHARD);
    assert_fails!(store.write(Default::default(), |_| Ok(())), ReadOnly);
    assert_fails!(store.clean(), ReadOnly);
    assert_fails!(store.set_aside(), ReadOnly);
    assert_eq!(contents(&root), before);
}

#[test]
fn each_stage_of_founding_survives_a_restart() {
    let (_folder, cluster, _) = formatted();
    let roster = Roster(
        [1, 2, 3]
            .map(|n| (NodeId::new(n.into()), DiskId([n; 16])))
            .into(),
    );
    let open = || DataDir::open(&cluster, ONE).unwrap();
    for stage in [Stage::Recorded(roster.clone()), Stage::Founded(roster)] {
        assert_eq!(open().identity().cluster_id(), None);
        open().advance(stage.clone()).unwrap();
        assert_eq!(open().identity().stage, stage);
    }
    assert!(open().identity().cluster_id().is_some());
}

#[test]
fn any_damage_to_the_identity_is_told_from_a_later_version() {
    let (_folder, cluster, root) = formatted();
    let path = root.join("identity");
    let sound = fs::read(&path).unwrap();
    let open = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        DataDir::open(&cluster, ONE)
    };
    for at in 0..sound.len() {
        let mut flipped = sound.clone();
        flipped[at] ^= 1 << (at % 8);
        assert_fails!(open(&flipped), DamagedIdentity);
        assert_fails!(open(&sound[..at]), DamagedIdentity);
    }
    let mut later = sound[..sound.len() - 4].to_vec();
    later[8] = 2;
    seal(&[], &mut later);
    assert_fails!(open(&later), UnknownVersion);
}

#[test]
fn an_identity_whose_founders_no_cluster_has_is_damaged() {
    let (_folder, cluster, root) = formatted();
    let sound = DataDir::open(&cluster, ONE).unwrap().identity();
    for ids in [
        &[1, 9, 3][..],
        &[1, 1, 3],
        &[0, 1, 2],
        &[1, 2, 3, 4, 5, 6, 7, 8, 9],
    ] {
        let mut identity = sound.clone();
        identity.founders = ids.iter().copied().map(NodeId::new).collect();
        let read = super::Identity::decode(&identity.encode(), &root);
        assert_fails!(read, DamagedIdentity);
    }
}

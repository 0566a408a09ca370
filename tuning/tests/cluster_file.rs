//! Cluster files that are right, however they were written or saved.

use std::fs;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use baton_tuning::{
    Address, Budget, Cluster, ConfigError, Detector, NodeId, Profile, ShardId, Suspicion,
    Validation,
};

const EXAMPLE: &str = include_str!("fixtures/cluster.toml");
const ONE_NODE: &str = "name = 'one'\n[[node]]\nid = 1\naddress = 'db1:7101'\ndata = '/data'\n";
const MIB: u64 = 1 << 20;

fn parse(text: &str) -> Cluster {
    let cluster =
        Cluster::parse(text, Path::new("/etc/baton")).unwrap_or_else(|error| panic!("{error}"));
    cluster.validate().unwrap();
    cluster
}

fn with(tables: &str) -> Cluster {
    parse(&format!("{ONE_NODE}{tables}"))
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn the_example_is_read_in_full() {
    let cluster = parse(EXAMPLE);
    assert_eq!(
        (&*cluster.name, cluster.profile),
        ("orders", Profile::Laptop)
    );
    assert!(cluster.shard_ids().eq([0, 1].map(ShardId::new)));
    let node = cluster.node(NodeId::new(2)).unwrap();
    assert_eq!(node.address.as_str(), "127.0.0.1:7102");
    assert_eq!(node.redis.as_ref().unwrap().port(), 7202);
    assert_eq!(node.admin.as_ref().unwrap().port(), 7302);
    assert_eq!(node.data, Path::new("/etc/baton/data/2"));

    let mut expected = Profile::Laptop.settings();
    expected.election.detector = Detector::LongestUptime;
    expected.recovery.budget = Budget::BytesPerSecond(12 * MIB);
    assert_eq!(cluster.settings, expected);
}

#[test]
fn a_name_and_a_node_are_enough() {
    let cluster = with("[security]");
    assert_eq!((cluster.profile, cluster.shards), (Profile::Laptop, 1));
    assert_eq!(cluster.settings, Profile::Laptop.settings());
    assert_eq!(cluster.nodes[0].data, Path::new("/data"));
    assert_eq!(cluster.nodes[0].redis, None);
}

#[test]
fn nodes_are_sorted_by_id() {
    let cluster = parse(&EXAMPLE.replace("id = 1", "id = 65535"));
    let ids: Vec<u16> = cluster.nodes.iter().map(|node| node.id.get()).collect();
    assert_eq!(ids, [2, 3, 65535]);
    let unknown = cluster.node(NodeId::new(1)).unwrap_err().to_string();
    assert_eq!(
        unknown,
        "the cluster file has no node 1; it lists 2, 3 and 65535"
    );
}

#[test]
fn each_profile_can_be_chosen_or_pasted() {
    for profile in Profile::ALL {
        let chosen = parse(&format!("profile = '{profile}'\n{ONE_NODE}"));
        assert_eq!(chosen.settings, profile.settings());
        assert_eq!(with(profile.text()).settings, profile.settings());
    }
}

#[test]
fn the_paper_profile_keeps_the_log_of_the_papers_absence() {
    let settings = Profile::Paper.settings();
    assert_eq!(settings.election.detector, Detector::LowestId);
    assert!(settings.log.retain_bytes >= 30 * 1000 * 4096);
}

#[test]
fn timings_that_a_file_sets_are_fixed_unless_it_says_otherwise() {
    let of = |keys| {
        with(&format!("[election]\n{keys}"))
            .settings
            .election
            .suspicion
    };
    assert_eq!(of("disk_stall = '5s'"), Suspicion::Adaptive);
    assert_eq!(of("timeout = '200ms'"), Suspicion::Fixed);
    assert_eq!(of("heartbeat = '10ms'"), Suspicion::Fixed);
    assert_eq!(of("suspicion = 'fixed'"), Suspicion::Fixed);
    assert_eq!(
        of("timeout = '1s'\nsuspicion = 'adaptive'"),
        Suspicion::Adaptive
    );
    assert_eq!(
        Profile::Paper.settings().election.suspicion,
        Suspicion::Fixed
    );
}

#[test]
fn every_setting_lands_in_its_own_field() {
    let s = with(
        "[election]
         detector = 'lowest-id'
         validation = 'original'
         heartbeat = '7ms'
         timeout = '14ms'
         disk_stall = '3s'
         [batching]
         batch_bytes = 1001
         pipeline = 3
         window = 5
         window_bytes = 2002
         [log]
         segment_bytes = '128KiB'
         cache_bytes = 3003
         snapshot_bytes = 4004
         retain_bytes = 0
         [recovery]
         budget = 'unlimited'
         waiting_log_bytes = '1MB'
         nice = 19
         [limits]
         connections = 9
         in_flight_bytes = 5005
         peer_queue_bytes = 6006
         table_bytes = '16MiB'
         event_bytes = 7007
         [cores]
         shards = [4, 2]
         recovery = 6
         threads = 1
         spin = '11us'",
    )
    .settings;
    let (election, batching, log) = (s.election, s.batching, s.log);
    assert_eq!(election.detector, Detector::LowestId);
    assert_eq!(election.validation, Validation::Original);
    let times = [
        election.heartbeat,
        election.timeout,
        election.disk_stall,
        s.cores.spin,
    ];
    assert_eq!(
        times.map(|time| time.as_micros()),
        [7000, 14_000, 3_000_000, 11]
    );
    assert_eq!((batching.batch_bytes, batching.window_bytes), (1001, 2002));
    assert_eq!((batching.pipeline, batching.window), (3, 5));
    assert_eq!((log.segment_bytes, log.cache_bytes), (128 << 10, 3003));
    assert_eq!((log.snapshot_bytes, log.retain_bytes), (4004, 0));
    assert_eq!(s.recovery.budget, Budget::Unlimited);
    assert_eq!(
        (s.recovery.waiting_log_bytes, s.recovery.nice),
        (1_000_000, 19)
    );
    assert_eq!(s.limits.connections, 9);
    assert_eq!(s.limits.event_bytes, 7007);
    assert_eq!(s.limits.table_bytes, Some(16 << 20));
    assert_eq!(
        (s.limits.in_flight_bytes, s.limits.peer_queue_bytes),
        (5005, 6006)
    );
    assert_eq!(s.cores.shards, Some(vec![4, 2]));
    assert_eq!((s.cores.recovery, s.cores.threads), (Some(6), Some(1)));
}

#[test]
fn a_nodes_cores_override_the_files_key_by_key() {
    let cluster =
        with("cores = { recovery = 'auto', threads = 2 }\n[cores]\nrecovery = 7\nshards = [1]");
    let cores = &cluster.nodes[0].cores;
    assert_eq!((cores.recovery, cores.threads), (None, Some(2)));
    assert_eq!(cores.shards, Some(vec![1]));
    assert_eq!(cluster.settings.cores.recovery, Some(7));
}

#[test]
fn a_segment_is_rounded_up_to_whole_blocks() {
    let log = with("[log]\nsegment_bytes = '1MB'").settings.log;
    assert_eq!(log.segment_bytes, 245 * 4096);
}

#[test]
fn rates_are_read_as_people_write_them_and_as_they_print() {
    for (text, rate) in [
        ("16MiB/s", 16 * MIB),
        (" 16 MiB / s ", 16 * MIB),
        ("16\u{a0}MiB/s", 16 * MIB),
        ("16MB/s", 16_000_000),
        ("16 MB/sec", 16_000_000),
        ("1.5GiB/s", 1536 * MIB),
        ("1025B/s", 1025),
        ("0B/s", 0),
    ] {
        let budget = Budget::BytesPerSecond(rate);
        assert_eq!(text.parse(), Ok(budget), "{text}");
        assert_eq!(budget.to_string().parse(), Ok(budget), "{budget}");
    }
    assert_eq!(Budget::BytesPerSecond(16 * MIB).to_string(), "16MiB/s");
    assert_eq!(Budget::Unlimited.to_string().parse(), Ok(Budget::Unlimited));
}

#[test]
fn durations_are_read_as_people_write_them() {
    for (value, micros) in [
        ("'50us'", 50),
        ("'50 \u{b5}s'", 50),
        ("'50\u{3bc}s'", 50),
        ("'2 ms'", 2000),
        ("'0.5ms'", 500),
        ("0", 0),
    ] {
        let cores = with(&format!("[cores]\nspin = {value}")).settings.cores;
        assert_eq!(cores.spin, Duration::from_micros(micros), "{value}");
    }
}

#[test]
fn addresses_may_be_ipv4_ipv6_or_names() {
    for (text, host, loopback) in [
        ("10.0.0.1:7101", "10.0.0.1", false),
        ("[::1]:7101", "::1", true),
        ("[2001:db8::7]:7101", "2001:db8::7", false),
        ("localhost:7101", "localhost", true),
        ("DB-1.example.:7101", "DB-1.example.", false),
    ] {
        let address: Address = text.parse().unwrap();
        assert_eq!(
            (address.as_str(), address.host(), address.port()),
            (text, host, 7101)
        );
        assert_eq!(address.is_loopback(), loopback);
    }
    let address: Address = "[::1]:7101".parse().unwrap();
    let resolved: SocketAddr = "[::1]:7101".parse().unwrap();
    assert!(address.to_socket_addrs().unwrap().eq([resolved]));
}

#[test]
fn nodes_on_different_hosts_may_use_the_same_ports_and_paths() {
    let node = |id| {
        format!(
            "[[node]]\nid = {id}\naddress = 'db{id}:7101'\nredis = '0.0.0.0:6379'\n\
             admin = '127.0.0.1:7301'\ndata = '/var/lib/baton'\n"
        )
    };
    let cluster = parse(&format!("name = 'three'\n{}", [1, 2, 3].map(node).concat()));
    assert_eq!(cluster.nodes.len(), 3);
}

#[test]
fn a_file_is_read_as_editors_save_it() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cluster.toml");
    let plain = EXAMPLE.replace("orders", "pedidos-s\u{e3}o-paulo");
    let expected = Cluster::parse(&plain, dir.path()).unwrap();
    let marked = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    for bytes in [
        plain.trim_end().into(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
    ] {
        fs::write(&path, bytes).unwrap();
        let cluster = Cluster::load(&path).unwrap();
        assert_eq!(cluster.name, expected.name);
        assert_eq!(cluster.nodes, expected.nodes);
        assert_eq!(cluster.settings, expected.settings);
    }
}

#[test]
fn an_unmarked_encoding_is_not_guessed() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cluster.toml");
    for (bytes, line) in [
        (b"shards = 1\nname = 's\xe3o'\n".to_vec(), 2),
        (utf16(EXAMPLE, u16::to_le_bytes), 1),
        (b"\xff\xfe#\0\n\0#".to_vec(), 2),
    ] {
        fs::write(&path, bytes).unwrap();
        let message = Cluster::load(&path).unwrap_err().to_string();
        let place = format!("{}, line {line}: ", path.display());
        assert!(
            message.starts_with(&place) && message.ends_with("as UTF-8"),
            "{message}"
        );
    }
}

#[test]
fn a_path_that_is_no_cluster_file_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cluster.toml");
    assert!(matches!(Cluster::load(&path), Err(ConfigError::Read { file, .. }) if file == path));
    fs::write(&path, "#".repeat(2 << 20)).unwrap();
    let message = Cluster::load(&path).unwrap_err().to_string();
    assert!(message.contains("cluster.toml: over 1 MiB"), "{message}");
}

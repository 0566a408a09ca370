//! A cluster file is refused with a line that it has, or gives a cluster within the documented limits.

use std::path::Path;

use baton_tuning::{Cluster, ConfigError, Placement, Profile, Topology, decode_text};

use crate::bounds::in_memory;

const FOLDER: &str = "/etc/baton";

fn parse(text: &str) -> Result<Cluster, ConfigError> {
    // TOML takes a few hundred bytes of tables for each key, and a key may be two bytes.
    let most_memory = (256 << 10) + 1024 * text.len();
    in_memory(most_memory, || Cluster::parse(text, Path::new(FOLDER)))
}

pub fn check(bytes: &[u8]) {
    let Some(text) = decode_text(bytes) else {
        return;
    };
    match parse(&text) {
        Ok(cluster) => {
            check_limits(&cluster);
            let from_utf16 = parse(&decode_text(&utf16(&text)).unwrap()).unwrap();
            assert_eq!(format!("{from_utf16:?}"), format!("{cluster:?}"));
        }
        Err(ConfigError::Invalid { file, line, cause }) => {
            assert_eq!(file, None, "a profile is blamed: {cause}");
            let lines = 1..=text.split('\n').count();
            assert!(line.is_none_or(|line| lines.contains(&line)), "{line:?}");
        }
        Err(error) => panic!("{error}"),
    }
}

fn check_limits(cluster: &Cluster) {
    assert!((1..=64).contains(&cluster.name.len()));
    assert!((1..=256).contains(&cluster.shards));
    assert!((1..=7).contains(&cluster.nodes.len()));
    assert!(cluster.nodes.is_sorted_by(|a, b| a.id < b.id));
    let election = &cluster.settings.election;
    assert!(!election.heartbeat.is_zero() && election.heartbeat < election.timeout);
    let budget = cluster.settings.recovery.budget;
    assert_eq!(budget.to_string().parse(), Ok(budget));
    for node in &cluster.nodes {
        assert!(node.id.get() > 0 && node.data.is_absolute());
        for (_, address) in node.listeners() {
            assert!(address.port() > 0 && !address.host().is_empty());
            assert_eq!(address.to_string().parse().as_ref(), Ok(address));
        }
        if let Err(error) = Placement::plan(cluster, node.id, &Topology::flat(0..4)) {
            assert!(error.to_string().contains("`cores."), "{error}");
        }
    }
}

fn utf16(text: &str) -> Vec<u8> {
    let units = [0xfeff].into_iter().chain(text.encode_utf16());
    units.flat_map(u16::to_le_bytes).collect()
}

const NODES: &str = r#"
[[node]]
id = 1
address = "db1.example:7101"
listen = "0.0.0.0:7101"
redis = "[::1]:7201"
admin = "localhost:7301"
data = "data/1"
[[node]]
id = 2
address = "10.0.0.2:7101"
data = "/var/lib/baton"
[[node]]
id = 3
address = "[2001:db8::3]:7101"
data = "../data"
"#;

/// It goes on from the last node.
const MORE: &str = r#"
cores = { shards = [2, 3], recovery = 1 }
certificate_file = "3.pem"
[security]
secret_file = "secret"
accepted_secret_file = "next.secret"
password_file = "password"
accepted_password_file = "next.password"
tls_peers = true
tls_clients = true
certificate_file = "node.pem"
key_file = "node.key"
authority_file = "authority.pem"
insecure = false
[upgrade]
max_level = 1
"#;

pub fn seeds() -> Vec<Vec<u8>> {
    let mut texts = vec![
        include_str!("../../../../tuning/deploy/cluster.toml").to_owned(),
        include_str!("../../../../tuning/tests/fixtures/cluster.toml").to_owned(),
        format!("name = 'orders'\n{NODES}{MORE}"),
    ];
    for profile in Profile::ALL {
        // Mutations of comments would find nothing.
        let lines = (profile.text().lines()).filter_map(|line| line.split('#').next());
        let settings = Vec::from_iter(lines.map(str::trim).filter(|line| !line.is_empty()));
        let top = format!("name = 'orders'\nprofile = '{}'", profile.name());
        texts.push(format!("{top}\n{}{NODES}", settings.join("\n")));
    }
    let mut seeds = vec![utf16(&texts[2])];
    seeds.extend(texts.into_iter().map(String::into_bytes));
    seeds
}

//! Findings on made-up hosts.

use std::fs;
use std::time::Duration;

use baton_tuning::{Budget, ConfigError, Profile};
use tempfile::TempDir;

use super::limits::Needs;
use super::*;

const BUDGET: Budget = Budget::BytesPerSecond(16 << 20);

fn cluster(top: &str, tables: &str) -> Cluster {
    Cluster::parse(&format!("{top}\n{LONE_NODE}\n{tables}"), Path::new("/srv")).unwrap()
}

fn place(cluster: &Cluster, cores: usize) -> Result<Placement, ConfigError> {
    Placement::plan(cluster, NodeId::new(1), &Topology::flat(0..cores))
}

fn tree(files: impl IntoIterator<Item = (String, &'static str)>) -> TempDir {
    let root = TempDir::new().unwrap();
    for (file, text) in files {
        let file = root.path().join(file);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, format!("{text}\n")).unwrap();
    }
    root
}

/// With shards on cores 0 and 1.
fn governor(names: &[&'static str]) -> Finding {
    let file = |core| format!("devices/system/cpu/cpu{core}/cpufreq/scaling_governor");
    let root = tree((0..).map(file).zip(names.iter().copied()));
    Sysfs(root.path()).governor(&place(&cluster("shards = 2", ""), 4).unwrap())
}

fn link(texts: [&'static str; 3], budget: Budget) -> Finding {
    let files = ["operstate", "speed", "duplex"].map(|file| format!("class/net/eno1/{file}"));
    let root = tree(files.into_iter().zip(texts));
    let [finding] = Sysfs(root.path()).links(budget).try_into().unwrap();
    finding
}

#[track_caller]
fn expect(finding: Finding, severity: Severity, words: &str) {
    assert_eq!(finding.severity, severity, "{finding}");
    assert_eq!(
        finding.fix.is_some(),
        severity != Severity::Fine,
        "{finding}"
    );
    assert!(finding.to_string().contains(words), "{finding}");
}

#[test]
fn only_the_governors_of_the_shards_cores_count() {
    expect(governor(&[]), Severity::Fine, "does not scale");
    let (fast, slow) = ("performance", "powersave");
    expect(governor(&[fast, fast, slow]), Severity::Fine, fast);
    expect(governor(&[fast, slow]), Severity::Warning, "cpupower -c 1 ");
    expect(
        governor(&[slow, slow]),
        Severity::Warning,
        "powersave on cores 0,1",
    );
}

#[test]
fn a_slow_or_half_duplex_link_is_a_warning() {
    expect(
        link(["up", "1000", "full"], BUDGET),
        Severity::Fine,
        "eno1: 1000 Mb/s",
    );
    expect(
        link(["up", "100", "full"], BUDGET),
        Severity::Warning,
        "cable",
    );
    expect(
        link(["up", "1000", "half"], BUDGET),
        Severity::Warning,
        "half duplex",
    );
}

#[test]
fn links_that_are_down_or_virtual_are_left_out() {
    for texts in [
        ["down", "10", "half"],
        ["up", "-1", "unknown"],
        ["up", "", ""],
    ] {
        expect(link(texts, BUDGET), Severity::Fine, "no interface");
    }
}

#[test]
fn a_budget_that_could_fill_the_link_is_a_warning() {
    let large = Budget::BytesPerSecond(100 << 20);
    expect(
        link(["up", "1000", "full"], large),
        Severity::Warning,
        "recovery.budget",
    );
    expect(
        link(["up", "10000", "full"], large),
        Severity::Fine,
        "10000 Mb/s",
    );
    expect(
        link(["up", "10000", "full"], Budget::Unlimited),
        Severity::Warning,
        "625MB/s",
    );
}

#[test]
fn a_shared_core_is_a_warning_and_an_absent_one_is_fatal() {
    let two = cluster("shards = 2", "");
    expect(
        machine::cores(&place(&two, 3)),
        Severity::Fine,
        "recovery on core 2",
    );
    expect(
        machine::cores(&place(&two, 2)),
        Severity::Warning,
        "recovery shares core",
    );
    let absent = cluster("", "[cores]\nrecovery = 9");
    expect(
        machine::cores(&place(&absent, 2)),
        Severity::Fatal,
        "names core 9",
    );
}

#[test]
fn limits_are_weighed_against_what_the_node_takes() {
    let needs = Needs::of(&cluster("shards = 4", ""), 5);
    expect(needs.locked_memory(None), Severity::Fine, "unlimited");
    expect(
        needs.locked_memory(Some(8 << 20)),
        Severity::Fine,
        "8.0 MiB",
    );
    expect(
        needs.locked_memory(Some(1 << 20)),
        Severity::Warning,
        "ulimit -l 8192",
    );
    expect(needs.open_files(Some(65_536)), Severity::Fine, "65536");
    expect(
        needs.open_files(Some(1024)),
        Severity::Warning,
        "limits.connections",
    );
    expect(
        needs.open_files(Some(32)),
        Severity::Fatal,
        "ulimit -n 65536",
    );
}

#[test]
fn a_kernel_before_5_8_is_fatal() {
    for release in ["5.8.0", "5.10.0-28-amd64", "6.1+", "10.0"] {
        expect(machine::kernel(release), Severity::Fine, release);
    }
    for release in ["5.7.19", "4.18.0-553.el8.x86_64"] {
        expect(machine::kernel(release), Severity::Fatal, "5.8 or later");
    }
    expect(machine::kernel("odd\n"), Severity::Warning, "odd\\n");
}

#[test]
fn free_space_is_weighed_against_what_the_node_has_yet_to_take() {
    let weigh =
        |free: u64, used: u64| space::weigh(&cluster("shards = 2", ""), free << 20, used << 20);
    expect(weigh(1000, 0), Severity::Fine, "768.0 MiB more");
    expect(weigh(500, 0), Severity::Warning, "free some space");
    expect(weigh(500, 300), Severity::Fine, "468.0 MiB more");
    expect(weigh(20, 0), Severity::Fatal, "free some space");
    expect(weigh(20, 300), Severity::Warning, "free some space");
    expect(weigh(1, 5000), Severity::Fatal, "free some space");
}

#[test]
fn slow_syncs_and_stalls_are_warnings() {
    let latency = |micros: [u64; 3]| {
        disk::sync_latency(
            micros.map(Duration::from_micros).into(),
            Duration::from_secs(2),
        )
    };
    expect(
        latency([9000, 200, 300]),
        Severity::Fine,
        "median 300.0µs, worst 9.0ms",
    );
    expect(latency([9000, 200, 8000]), Severity::Warning, "SSD");
    expect(
        latency([200, 3_000_000, 300]),
        Severity::Warning,
        "election.disk_stall",
    );
}

#[test]
fn the_printed_settings_read_back_as_they_are() {
    let odd = "[election]\ntimeout = \"1500ms\"\n[log]\nretain_bytes = 0\ncache_bytes = \"99MB\"\n\
               [cores]\nshards = [3, 1]\nrecovery = 2\n[upgrade]\nmax_level = 1\nmax_version = 2\n\
               [limits]\ntable_bytes = \"3GB\"\n\
               [[skip]]\nshard = 0\nslot = 7\ncommand = 1\nchecksum = 9";
    for (profile, tables) in Profile::ALL
        .into_iter()
        .flat_map(|it| [(it, ""), (it, odd)])
    {
        let original = cluster(&format!("profile = \"{profile}\""), tables);
        let printed = settings::describe(&original, &original.nodes[0]);
        // Under the default profile, so that a setting which was left out shows.
        let tables = &printed[printed.find("[election]").unwrap()..];
        assert_eq!(cluster("", tables).settings, original.settings, "{printed}");
    }
}

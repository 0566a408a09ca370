//! Each mistake in a cluster file is refused with its line and its cause.

use std::path::Path;

use baton_tuning::{Cluster, ConfigError};

const EXAMPLE: &str = include_str!("fixtures/cluster.toml");

/// Asserts that `text` is refused on the line that ends in `#!`, for a cause that holds `words`.
#[track_caller]
fn refused(text: &str, words: &str) {
    let marked = text.lines().position(|line| line.contains("#!"));
    for text in [
        text.to_owned(),
        format!("\u{feff}{}", text.replace('\n', "\r\n")),
    ] {
        match Cluster::parse(&text, Path::new("/etc/baton")) {
            Err(ConfigError::Invalid { line, cause, .. }) => {
                assert!(cause.contains(words), "{cause:?} lacks {words:?}");
                assert_eq!(line, marked.map(|index| index + 1), "{cause}");
            }
            other => panic!("expected {words:?}, got {other:?}"),
        }
    }
}

/// The example with one edit, at which the error must point.
fn edited(from: &str, to: &str) -> String {
    assert!(EXAMPLE.contains(from));
    EXAMPLE.replacen(from, &format!("{to} #!"), 1)
}

/// The example's nodes with one setting, at which the error must point.
fn setting(table: &str, line: &str) -> String {
    let (nodes, _) = EXAMPLE.split_once("[election]").unwrap();
    format!("{nodes}[{table}]\n{line} #!\n")
}

#[test]
fn a_misspelt_name_gets_a_suggestion() {
    refused(&edited("shards = 2", "shard = 2"), "did you mean `shards`?");
    refused(&edited("\"laptop\"", "'labtop'"), "did you mean `laptop`?");
    refused(
        &edited("\"laptop\"", "'xeon_1gbe'"),
        "did you mean `xeon-1gbe`?",
    );
    refused(
        &edited("[election]", "[elections]"),
        "table `elections`; did you mean `election`?",
    );
    refused(&edited("[[node]]", "[[nodes]]"), "did you mean `node`?");
    refused(
        &edited("id = 2", "ID = 2"),
        "key `node.ID`; did you mean `id`?",
    );
    refused(
        &setting("election", "timout = '1s'"),
        "did you mean `timeout`?",
    );
    refused(
        &setting("election", "detector = 'lowest_id'"),
        "did you mean `lowest-id`?",
    );
    refused(
        &setting("log", "cache = '9MiB'"),
        "did you mean `cache_bytes`?",
    );
    refused(
        &setting("node.cores", "thread = 1"),
        "`node.cores.thread`; did you mean `threads`?",
    );
}

#[test]
fn a_name_that_resembles_nothing_gets_the_list() {
    refused(
        &setting("election", "validation = 'fast'"),
        "one of `seamless`, `original`",
    );
    refused(
        &setting("recovery", "x = 1"),
        "one of `budget`, `nice`, `waiting_log_bytes`",
    );
}

#[test]
fn a_key_in_the_wrong_table_is_shown_its_place() {
    refused(
        &setting("election", "budget = '1MB/s'"),
        "it belongs under [recovery]",
    );
    refused(
        &setting("log", "profile = 'paper'"),
        "it belongs at the top of the file",
    );
    refused(
        &edited("shards = 2", "data = 'x'"),
        "it belongs under a [[node]]",
    );
}

#[test]
fn a_value_out_of_range_gets_the_range() {
    refused(
        &edited("shards = 2", "shards = 0"),
        "from 1 to 256, found 0",
    );
    refused(
        &edited("shards = 2", "shards = 257"),
        "from 1 to 256, found 257",
    );
    refused(&edited("id = 2", "id = 0"), "from 1 to 65535");
    refused(&edited("id = 2", "id = 65538"), "from 1 to 65535");
    refused(&edited("id = 2", "id = -2"), "from 1 to 65535");
    refused(&edited("\"orders\"", "''"), "1 to 64 bytes");
    refused(
        &edited("orders\"", &format!("{}\"", "\u{e9}".repeat(33))),
        "1 to 64 bytes",
    );
    refused(
        &setting("batching", "batch_bytes = '3MiB'"),
        "1B to 2MiB, found '3MiB'",
    );
    refused(&setting("batching", "window = 1025"), "from 1 to 1024");
    refused(&setting("log", "segment_bytes = '4KiB'"), "64KiB to 1GiB");
    refused(
        &setting("log", "retain_bytes = '99999999999EiB'"),
        "expected 0B to",
    );
    refused(&setting("election", "heartbeat = '0s'"), "1ms to 1m");
    refused(&setting("recovery", "nice = 20"), "from 1 to 19");
    refused(&setting("cores", "recovery = 1024"), "from 0 to 1023");
}

#[test]
fn a_value_of_the_wrong_kind_gets_the_right_kind() {
    refused(
        &edited("shards = 2", "shards = '2'"),
        "a whole number from 1 to 256, found '2'",
    );
    refused(&edited("shards = 2", "log = 2"), "expected a table");
    refused(&edited("\"orders\"", "7"), "text in quotes");
    refused(&edited("\"data/2\"", "'~/data'"), "not expanded");
    refused(&edited("\"data/2\"", "''"), "the path of a directory");
    refused(&setting("election", "timeout = 200"), "a number and a unit");
    refused(&setting("cores", "shards = 2"), "a list of cores");
    refused(&setting("cores", "shards = []"), "at least one core");
    refused(
        &setting("cores", "shards = [1, 1]"),
        "core 1 is listed twice",
    );
    refused(&setting("cores", "threads = 'all'"), "\"auto\"");
    refused("name = 'x'\n[node] #!\nid = 1", "double brackets");
}

#[test]
fn bits_and_unclear_units_are_never_taken_for_bytes() {
    for (rate, cause) in [
        ("16Mb/s", "may mean bits"),
        ("16 mib/s", "may mean bits"),
        ("16Mbit/s", "may mean bits"),
        ("16Mbps", "not a rate in bytes"),
        ("16MiB", "not a rate in bytes"),
        ("16MiB/min", "not a rate in bytes"),
        ("16M/s", "not a size"),
        ("16/s", "not a size"),
        ("1,5MB/s", "not a size"),
        ("-1MB/s", "not a size"),
        ("1.000B/s", "not a whole number"),
    ] {
        refused(&setting("recovery", &format!("budget = '{rate}'")), cause);
    }
    refused(&setting("log", "cache_bytes = '64Mbit'"), "may mean bits");
}

#[test]
fn a_conflict_points_at_the_setting_that_the_file_made() {
    refused(
        &setting("election", "heartbeat = '101ms'"),
        "`election.timeout` (\"200ms\" in the laptop profile) must be at least twice \
         `election.heartbeat` ('101ms')",
    );
    refused(&setting("election", "timeout = '49ms'"), "at least twice");
    refused(
        &setting("batching", "pipeline = 65"),
        "`batching.window` (64 in",
    );
    refused(
        &setting("batching", "window_bytes = '1KiB'"),
        "`batching.batch_bytes`",
    );
    refused(
        &setting("batching", "window_bytes = '9MiB'"),
        "`log.cache_bytes`",
    );
    refused(
        &setting("limits", "peer_queue_bytes = '1MiB'"),
        "`batching.window_bytes`",
    );
}

#[test]
fn a_bad_address_is_explained() {
    for (address, cause) in [
        ("db2", "has no port"),
        ("db2:", "has no port"),
        ("[::1]", "has no port"),
        ("db2:0", "a port from 1 to 65535"),
        ("db2:70000", "a port from 1 to 65535"),
        ("::1:7102", "[IPv6 address]:port"),
        ("[db2]:7102", "[IPv6 address]:port"),
        ("tcp://db2:7102", "is a URL"),
        (":7102", "nor a host name"),
        ("db 2:7102", "nor a host name"),
        ("10.0.0.300:7102", "nor a host name"),
        ("10.0.2:7102", "nor a host name"),
        ("0.0.0.0:7102", "peers cannot dial"),
    ] {
        refused(
            &edited("\"127.0.0.1:7102\"", &format!("'{address}'")),
            cause,
        );
    }
    refused(
        &edited("\"127.0.0.1:7302\"", "7302"),
        "`node.admin`: \"7302\" has no port",
    );
}

#[test]
fn duplicates_are_named_with_both_lines() {
    refused(
        &edited("id = 3", "id = 1"),
        "duplicate id 1, also on line 7",
    );
    for twin in [
        "127.0.0.1:7101",
        "localhost:7101",
        "[::ffff:127.0.0.1]:7101",
    ] {
        let text = edited("\"127.0.0.1:7103\"", &format!("'{twin}'"));
        refused(&text, "taken by node 1's `address` on line 8");
    }
    refused(
        &edited("\"127.0.0.1:7203\"", "'0.0.0.0:7301'"),
        "node 1's `admin` on line 10",
    );
    refused(
        &edited("\"127.0.0.1:7201\"", "'127.0.0.1:7101'"),
        "node 1's `address` on line 8",
    );
    for twin in ["data/1", "./data/1/", "data/3/../1", "/etc/baton/data/1"] {
        let text = edited("\"data/3\"", &format!("'{twin}'"));
        refused(&text, "data directory of node 1 on line 11");
    }
}

#[test]
fn what_is_missing_is_named() {
    refused("", "`name` is missing");
    refused("name = 'x'", "there are no nodes");
    refused(
        "name = 'x'\n[[node]] #!\nid = 1\ndata = 'd'",
        "`node.address` is missing",
    );
    let node = |id, mark| format!("[[node]]{mark}\nid = {id}\naddress = 'db{id}:1'\ndata = 'd'\n");
    let more: String = (4..8).map(|id| node(id, "")).collect();
    refused(
        &format!("{EXAMPLE}{more}{}", node(8, " #!")),
        "1 to 7 nodes, not 8",
    );
}

#[test]
fn a_secret_in_the_cluster_file_is_refused_without_showing_it() {
    for (line, cause) in [
        ("password = 'hunter2'", "name that in `password_file`"),
        ("secret = 'hunter2'", "name that in `secret_file`"),
        (
            "key_file = '-----BEGIN hunter2'",
            "expected the path of a file",
        ),
    ] {
        let text = setting("security", line);
        refused(&text, cause);
        let error = Cluster::parse(&text, Path::new("")).unwrap_err();
        assert!(!error.to_string().contains("hunter2"));
    }
}

#[test]
fn security_that_would_protect_nothing_is_refused() {
    refused(
        &setting("security", "password_file = 'p'"),
        "set `secret_file` too",
    );
    refused(&setting("security", "key_file = 'k'"), "TLS is off");
    refused(&setting("security", "insecure = 'false'"), "true or false");
    refused(
        &setting("security", "secret_fiel = 's'"),
        "did you mean `secret_file`",
    );
}

#[test]
fn bad_syntax_gets_its_line() {
    refused(&edited("\"12MiB/s\"", "12MiB/s"), "not valid TOML");
    refused(&edited("shards = 2", "name = 'again'"), "duplicate key");
    refused(
        &edited("\"orders\"", "\u{201c}orders\u{201d}"),
        "curly quotes",
    );
    refused(&edited("shards = 2", "shards\u{a0}= 2"), "no-break");
    refused(&format!("```toml #!\n{EXAMPLE}```"), "code fence");
    refused(&format!("#!{}", EXAMPLE.replace('\n', "\r")), "LF or CRLF");
}

#[test]
fn a_damaged_file_never_causes_a_panic() {
    const JUNK: [&str; 10] = [
        "", "\"", "[", "]", "\n", "=", ".", "9", "\u{e9}", "\u{feff}",
    ];
    let mut random = fastrand::Rng::with_seed(7);
    for _ in 0..3000 {
        let start = random.usize(..EXAMPLE.len() - 8);
        let mut text = EXAMPLE.to_owned();
        text.replace_range(
            start..start + random.usize(..8),
            JUNK[random.usize(..JUNK.len())],
        );
        if let Err(ConfigError::Invalid {
            line: Some(line), ..
        }) = Cluster::parse(&text, Path::new(""))
        {
            assert!((1..=text.split('\n').count()).contains(&line), "{text}");
        }
    }
}

#[test]
fn a_feature_level_is_a_whole_number_from_one() {
    let max_level = |text: &str| {
        let cluster = Cluster::parse(text, Path::new("/etc/baton")).unwrap();
        cluster.settings.upgrade.max_level.map(u16::from)
    };
    assert_eq!(max_level(EXAMPLE), None);
    assert_eq!(max_level(&setting("upgrade", "max_level = 1")), Some(1));
    for value in ["0", "-1", "65536", "1.5", "'2'"] {
        let text = setting("upgrade", &format!("max_level = {value}"));
        refused(&text, "`upgrade.max_level`: expected a whole number from 1");
    }
    refused(
        &setting("upgrade", "maxlevel = 1"),
        "did you mean `max_level`?",
    );
    refused(
        &setting("log", "max_level = 1"),
        "it belongs under [upgrade]",
    );
}

/// Two nodes behind one gateway, which bind the same port and directory on hosts of their own.
const FORWARDED: &str = r#"name = "forwarded"
[[node]]
id = 1
address = "gateway.example:7101"
listen = "0.0.0.0:7101"
admin = "127.0.0.1:9101"
data = "/data"
[[node]]
id = 2
address = "gateway.example:7102"
listen = "[::]:7101"
admin = "127.0.0.1:9101"
data = "/data"
"#;

#[test]
fn nodes_behind_forwarded_ports_need_only_different_addresses() {
    let cluster = Cluster::parse(FORWARDED, Path::new("/")).unwrap();
    assert_eq!(cluster.nodes[1].listen_address().as_str(), "[::]:7101");
    let edit = |from, to| FORWARDED.replacen(from, to, 1);
    refused(
        &edit(":7102\"", ":7101\" #!"),
        "taken by node 1's `address`",
    );
    refused(&edit(":9101\"", ":7101\" #!"), "taken by node 1's `listen`");
    refused(&edit("[::]:7101\"", "0.0.0.0\" #!"), "has no port");
}

#[test]
fn another_secret_or_password_is_accepted_only_beside_the_first() {
    for key in ["secret_file", "password_file"] {
        let text = format!("{FORWARDED}[security]\naccepted_{key} = \"other\" #!\n");
        refused(&text, &format!("beside `{key}`"));
    }
}

#[test]
fn events_and_versions_have_ranges() {
    for value in ["1023", "'2GiB'"] {
        refused(
            &setting("limits", &format!("event_bytes = {value}")),
            "1KiB to 1GiB",
        );
    }
    for value in ["0", "4294967296"] {
        refused(
            &setting("upgrade", &format!("max_version = {value}")),
            "from 1 to 4294967295",
        );
    }
    refused(
        &setting("log", "max_version = 1"),
        "it belongs under [upgrade]",
    );
    let cluster = Cluster::parse(&setting("upgrade", "max_version = 70000"), Path::new("/"));
    assert_eq!(
        cluster.unwrap().settings.upgrade.max_version.map(u32::from),
        Some(70_000)
    );
}

#[test]
fn a_skip_is_complete_and_names_a_shard_that_exists() {
    let rest = "slot = 1\ncommand = 0\nchecksum = 5";
    refused(
        &format!("{EXAMPLE}[[skip]]\nshard = 2 #!\n{rest}"),
        "below `shards` (2), found 2",
    );
    refused(
        &format!("{EXAMPLE}[[skip]] #!\n{rest}"),
        "`skip.shard` is missing",
    );
    refused(&format!("{EXAMPLE}[skip] #!\n{rest}"), "double brackets");
    refused(&setting("[skip]", "slots = 1"), "did you mean `slot`?");
    refused(
        &setting("log", "checksum = 1"),
        "it belongs under a [[skip]]",
    );
}

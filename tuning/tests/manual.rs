//! The configuration page agrees with the code.

use std::path::Path;

use baton_tuning::{Cluster, Profile, ShardId, Skip};

const PAGE: &str = include_str!("../../docs/configuration.md");

#[test]
fn the_pages_example_loads() {
    let (_, rest) = PAGE.split_once("```toml\n").unwrap();
    let (example, _) = rest.split_once("```").unwrap();
    let cluster = Cluster::parse(example, Path::new("/etc/baton")).unwrap();
    assert_eq!(cluster.nodes[2].cores.recovery, Some(1));
}

#[test]
fn the_page_gives_every_setting_with_its_default() {
    let tables: toml::Table = Profile::default().text().parse().unwrap();
    for (table, settings) in tables {
        let (_, rest) = PAGE.split_once(&format!("### `[{table}]`")).unwrap();
        let section = rest.split("\n#").next().unwrap();
        for (key, value) in settings.as_table().unwrap() {
            let row = format!("| `{key}` | `{value}` |");
            assert!(section.contains(&row), "[{table}] lacks the row {row}");
        }
    }
}

#[test]
fn the_pages_skip_is_written_as_it_prints() {
    let skip = Skip::new(ShardId::new(2), 81_920, 3, 2_914_060_117);
    assert!(PAGE.contains(&format!("```toml\n{skip}\n```")));
}

//! `baton doctor`: checks this host for a node, and prints the settings in effect.

mod data;
mod disk;
mod finding;
mod limits;
mod machine;
mod ports;
mod security;
mod settings;
mod space;
#[cfg(test)]
mod tests;

use std::path::Path;

use baton_tuning::{Cluster, NodeId, Placement, Topology};

use self::finding::{Finding, Severity};
use self::machine::Sysfs;
use super::output::print;
use super::program::Program;

/// What is checked when there is no cluster file.
const LONE_NODE: &str = r#"
    name = "doctor"
    node = [{ id = 1, address = "127.0.0.1:7101", data = "." }]
"#;

pub(super) fn run_without_file(program: &Program) -> anyhow::Result<()> {
    print("With no cluster file: one node of the default profile, in the current directory.\n\n")?;
    run(
        program,
        &Cluster::parse(LONE_NODE, Path::new("."))?,
        NodeId::new(1),
    )
}

pub(super) fn run(program: &Program, cluster: &Cluster, id: NodeId) -> anyhow::Result<()> {
    let (node, sysfs) = (cluster.node(id)?, Sysfs(Path::new("/sys")));
    let placement = Placement::plan(cluster, id, &Topology::detect());
    let shard_threads = placement.as_ref().map_or(1, |it| it.executors.len());

    let kernel = rustix::system::uname();
    let mut findings = vec![machine::kernel(&kernel.release().to_string_lossy())];
    findings.extend(limits::check(cluster, shard_threads + 1));
    findings.extend(disk::check(&node.data, cluster));
    findings.push(machine::cores(&placement));
    if let Ok(placement) = &placement {
        findings.extend(machine::scheduling(
            placement,
            cluster.settings.recovery.nice,
        ));
        findings.push(sysfs.governor(placement));
    }
    findings.extend(sysfs.links(cluster.settings.recovery.budget));
    // Without a file, the node's directory and address are made up.
    if cluster.file.is_some() {
        let (state, of_data) = data::check(&program.application, cluster, node);
        findings.extend(of_data);
        findings.extend(ports::check(node, state));
        let front_end = program.check_front_end(node).err();
        findings.extend(front_end.map(|error| Finding::fatal("redis", error)));
        findings.extend(security::check(cluster, node));
    }

    (findings.iter()).try_for_each(|finding| print(program.reword(finding)))?;
    print(format_args!("\n{}", settings::describe(cluster, node)))?;
    let fatal = findings.iter().filter(|it| it.severity == Severity::Fatal);
    let mut topics = Vec::from_iter(fatal.map(|finding| finding.topic));
    topics.dedup();
    let topics = topics.join(", ");
    anyhow::ensure!(topics.is_empty(), "the node cannot run here: see {topics}");
    Ok(())
}

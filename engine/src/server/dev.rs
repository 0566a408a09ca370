//! `baton dev`: a whole cluster in one process.

use std::fmt::Write;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use baton_client::Admin;
use baton_tuning::{Cluster, LocalCluster};

use super::commands::OnStart;
use super::output::print;
use super::program::Program;
use super::serve;
use crate::node::Node;

/// How long to wait for the first coordinator before printing the addresses anyway.
const FIRST_ELECTION: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error("{} has {nodes} nodes: leave --nodes out, or choose another directory", file.display())]
pub(super) struct OtherSize {
    file: PathBuf,
    nodes: usize,
}

pub(super) fn run(
    program: &Program,
    on_start: &mut OnStart,
    nodes: Option<u16>,
    dir: Option<PathBuf>,
) -> anyhow::Result<()> {
    let signals = serve::prepare_process()?;
    let scratch;
    let dir = match dir {
        Some(dir) => dir,
        None => {
            scratch = tempfile::Builder::new().prefix("baton-dev-").tempdir()?;
            scratch.path().to_owned()
        }
    };
    let file = dir.join("cluster.toml");
    let cluster = if file.exists() {
        Cluster::load(&file)?
    } else {
        found(program, &dir, nodes.unwrap_or(3))?
    };
    let (wanted, nodes) = (nodes.map(usize::from), cluster.nodes.len());
    if wanted.is_some_and(|wanted| wanted != nodes) {
        return Err(OtherSize { file, nodes }.into());
    }
    let started = cluster
        .nodes
        .iter()
        .map(|it| serve::start(program, &cluster, it.id));
    let started = started.collect::<Result<Vec<_>, _>>()?;
    await_coordinators(&cluster);
    (started.iter()).try_for_each(|node| serve::announce(node, on_start))?;
    print(describe(program, &cluster, &file)?)?;
    // The cluster must not outlive its terminal.
    let on_hangup = || ControlFlow::Break(());
    Ok(serve::run_until_signalled(started, signals, on_hangup)?)
}

fn found(program: &Program, dir: &Path, nodes: u16) -> anyhow::Result<Cluster> {
    std::fs::create_dir_all(dir)
        .map_err(|error| anyhow!("cannot create {}: {error}", dir.display()))?;
    let local = LocalCluster::new(nodes).name("dev").admin(true);
    let local = local.redis(program.application.is_table());
    let cluster = Cluster::load(local.write(dir)?)?;
    for node in &cluster.nodes {
        Node::format(&cluster, node.id)?;
    }
    Ok(cluster)
}

fn await_coordinators(cluster: &Cluster) {
    let (admin, began) = (Admin::new(cluster), Instant::now());
    let is_serving = |node: baton_client::NodeStatus| {
        node.shards
            .is_ok_and(|shards| shards.iter().all(|shard| shard.coordinator.is_some()))
    };
    while !admin.status().into_iter().all(is_serving) && began.elapsed() < FIRST_ELECTION {
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn describe(program: &Program, cluster: &Cluster, file: &Path) -> Result<String, std::fmt::Error> {
    let mut text = String::new();
    for node in &cluster.nodes {
        write!(text, "node {}  {}", node.id, node.address)?;
        if let Some(redis) = &node.redis {
            write!(text, "  redis {redis}")?;
        }
        if let Some(admin) = &node.admin {
            write!(text, "  metrics http://{admin}/metrics")?;
        }
        writeln!(text)?;
    }
    let file = shell_word(&file.to_string_lossy());
    writeln!(text, "\nIn another terminal:")?;
    if let Some(redis) = cluster.nodes.iter().find_map(|node| node.redis.as_ref()) {
        let (host, port) = (shell_word(redis.host()), redis.port());
        writeln!(text, "  redis-cli -h {host} -p {port}")?;
    }
    writeln!(
        text,
        "  {} status --config {file}",
        shell_word(&program.name)
    )?;
    if program.application.is_table() {
        let load = "--rate 10000 --duration 10s";
        writeln!(text, "  baton-loadgen run --config {file} {load}")?;
    }
    writeln!(text, "\nCtrl-C stops the cluster.")?;
    Ok(text)
}

/// `text` as one word of a command that the user may paste.
fn shell_word(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-:".contains(c);
    if text.chars().all(is_plain) {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

#[cfg(test)]
mod tests {
    use super::shell_word;

    #[test]
    fn an_odd_path_stays_one_word() {
        assert_eq!(shell_word("/tmp/a-b/cluster.toml"), "/tmp/a-b/cluster.toml");
        assert_eq!(shell_word("it's $(x) y"), r"'it'\''s $(x) y'");
    }
}

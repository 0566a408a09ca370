//! `baton status`.

mod json;
mod table;

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use baton_tuning::Cluster;

use super::output::print;
use crate::{Admin, NodeStatus};

/// The time left of a recovery is judged from two looks this far apart.
const SECOND_LOOK: Duration = Duration::from_millis(500);
const WATCH_EVERY: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Table,
    Json,
}

struct Look {
    nodes: Vec<NodeStatus>,
    at: Instant,
}

impl Look {
    fn take(admin: &Admin) -> Self {
        Self {
            at: Instant::now(),
            nodes: admin.status(),
        }
    }

    fn render(&self, earlier: Option<&Self>, format: Format) -> anyhow::Result<String> {
        Ok(match format {
            Format::Table => table::render(self, earlier),
            Format::Json => json::render(&self.nodes)?,
        })
    }
}

pub(super) fn run(cluster: &Cluster, format: Format) -> anyhow::Result<()> {
    let admin = Admin::new(cluster);
    let first = Look::take(&admin);
    let mut shards = first
        .nodes
        .iter()
        .flat_map(|node| node.shards.iter().flatten());
    if format == Format::Json || !shards.any(|shard| shard.recovering) {
        return print(first.render(None, format)?);
    }
    sleep(SECOND_LOOK);
    print(Look::take(&admin).render(Some(&first), format)?)
}

pub(super) fn watch(cluster: &Cluster, format: Format) -> anyhow::Result<()> {
    let (admin, mut output) = (Admin::new(cluster), io::stdout());
    let clear = if output.is_terminal() {
        CLEAR_SCREEN
    } else {
        ""
    };
    let mut earlier = None;
    loop {
        let look = Look::take(&admin);
        match writeln!(output, "{clear}{}", look.render(earlier.as_ref(), format)?) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            written => written?,
        }
        sleep(WATCH_EVERY.saturating_sub(look.at.elapsed()));
        earlier = Some(look);
    }
}

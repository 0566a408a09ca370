//! `baton status`.

mod json;
mod machine;
mod table;

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::thread::sleep;
use std::time::Duration;

use baton_client::Admin;
use baton_tuning::Cluster;

use self::table::Look;
use super::output::print;
use super::program::Program;

/// The time left of a recovery is judged from two looks this far apart.
const SECOND_LOOK: Duration = Duration::from_millis(500);
const WATCH_EVERY: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

fn render(
    program: &Program,
    look: &Look,
    earlier: Option<&Look>,
    json: bool,
) -> anyhow::Result<String> {
    if json {
        return Ok(json::render(look)?);
    }
    Ok(program.reword(table::render(look, earlier)))
}

pub(super) fn run(program: &Program, cluster: &Cluster, json: bool) -> anyhow::Result<()> {
    let admin = Admin::new(cluster);
    let first = Look::take(&admin);
    if json || !first.shards().any(|(_, shard)| shard.recovering) {
        return print(render(program, &first, None, json)?);
    }
    sleep(SECOND_LOOK);
    print(render(program, &Look::take(&admin), Some(&first), json)?)
}

pub(super) fn watch(program: &Program, cluster: &Cluster, json: bool) -> anyhow::Result<()> {
    let (admin, mut output) = (Admin::new(cluster), io::stdout());
    let is_terminal = output.is_terminal();
    let clear = if is_terminal { CLEAR_SCREEN } else { "" };
    let mut earlier = None;
    loop {
        let look = Look::take(&admin);
        match writeln!(
            output,
            "{clear}{}",
            render(program, &look, earlier.as_ref(), json)?
        ) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            written => written?,
        }
        sleep(WATCH_EVERY.saturating_sub(look.at.elapsed()));
        earlier = Some(look);
    }
}

//! `baton member`.

use baton_client::Admin;
use baton_client::internal::{Progress, change_members, cluster_id};
use baton_tuning::{Cluster, NodeId};

use super::arguments::{MemberArguments, MemberCommand};
use super::output::print;
use crate::storage::DataDir;
use baton_core::protocol::{Change, Disk};

pub(super) fn run(command: MemberCommand) -> anyhow::Result<()> {
    let (MemberCommand::Add(arguments)
    | MemberCommand::Remove(arguments)
    | MemberCommand::Replace(arguments)
    | MemberCommand::Move(arguments)) = &command;
    let MemberArguments { file, node } = arguments;
    let (cluster, id) = (file.load()?, *node);
    let admin = Admin::new(&cluster);
    let address = || anyhow::Ok(cluster.node(id)?.address.to_string());
    let joined = "has been added: start it with `baton serve`. It votes once it has caught up";
    let (change, done, needless) = match command {
        MemberCommand::Add(_) => (
            Change::Add {
                id,
                address: address()?,
                disk: format(&cluster, &admin, id)?,
            },
            joined,
            "is a member already, with this data directory",
        ),
        MemberCommand::Replace(_) => (
            Change::Replace {
                id,
                address: address()?,
                disk: format(&cluster, &admin, id)?,
            },
            joined,
            "is a member already, with this data directory. To replace that too, move it away first",
        ),
        MemberCommand::Remove(_) => (
            Change::Remove { id },
            "has been removed: stop it, and take it out of the cluster file",
            "is not a member",
        ),
        MemberCommand::Move(_) => (
            Change::Move {
                id,
                address: address()?,
            },
            "is now called at the address in this file",
            "is called at that address already",
        ),
    };
    let outcome = match change_members(&admin, &change)? {
        Progress::Changed => done,
        Progress::AlreadySo => needless,
    };
    print(format_args!("node {id} {outcome}\n"))
}

fn format(cluster: &Cluster, admin: &Admin, id: NodeId) -> anyhow::Result<Disk> {
    let formatted = DataDir::format_joiner(cluster, id, cluster_id(admin)?);
    let needed = "a node joins with an empty data directory";
    Ok(formatted
        .map_err(|error| anyhow::anyhow!("{needed}: {error}"))?
        .member_disk())
}

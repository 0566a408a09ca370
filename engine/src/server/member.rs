//! `baton member`.

use baton_client::Admin;
use baton_client::internal::{Progress, change_members, cluster_id};
use baton_core::protocol::{Change, Disk};
use baton_tuning::{Cluster, NodeId};

use super::arguments::{MemberArguments, MemberCommand};
use super::output::print;
use super::program::Program;
use crate::storage::DataDir;

pub(super) fn run(program: &Program, command: MemberCommand) -> anyhow::Result<()> {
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
        MemberCommand::Add(_) => {
            let (address, disk) = (address()?, format(&cluster, &admin, id)?);
            let needless = "is a member already, with this data directory";
            (Change::Add { id, address, disk }, joined, needless)
        }
        MemberCommand::Replace(_) => {
            let (address, disk) = (address()?, format(&cluster, &admin, id)?);
            let needless = "is a member already, with this data directory. To replace that too, move it away first";
            (Change::Replace { id, address, disk }, joined, needless)
        }
        MemberCommand::Remove(_) => {
            let done = "has been removed: stop it, and take it out of the cluster file";
            (Change::Remove { id }, done, "is not a member")
        }
        MemberCommand::Move(_) => {
            let (address, done) = (address()?, "is now called at the address in this file");
            let needless = "is called at that address already";
            (Change::Move { id, address }, done, needless)
        }
    };
    let outcome = match change_members(&admin, &change)? {
        Progress::Changed => done,
        Progress::AlreadySo => needless,
    };
    print(program.reword(format_args!("node {id} {outcome}\n")))
}

fn format(cluster: &Cluster, admin: &Admin, id: NodeId) -> anyhow::Result<Disk> {
    let formatted = DataDir::format_joiner(cluster, id, cluster_id(admin)?);
    let needed = "a node joins with an empty data directory";
    let identity = formatted.map_err(|error| anyhow::anyhow!("{needed}: {error}"))?;
    Ok(identity.member_disk())
}

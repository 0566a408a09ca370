//! `baton member`.

use baton_tuning::{Cluster, NodeId};

use super::arguments::{MemberArguments, MemberCommand};
use super::output::print;
use super::program::Program;
use crate::storage::machine_file;
use crate::tools::MemberChange::{AlreadySo, Made};

pub(super) fn run(program: &Program, command: MemberCommand) -> anyhow::Result<()> {
    let (MemberCommand::Add { member, .. }
    | MemberCommand::Remove(member)
    | MemberCommand::Replace(member)
    | MemberCommand::Move(member)) = &command;
    let MemberArguments { file, node } = member;
    let (cluster, id) = (file.load()?, *node);
    let tools = program.tools(&cluster);
    let change = match command {
        MemberCommand::Add {
            read_replica: true, ..
        } => tools.add_read_replica(id),
        MemberCommand::Add { .. } => tools.add_voter(id),
        MemberCommand::Replace(_) => tools.replace_member(id),
        MemberCommand::Remove(_) => tools.remove_member(id),
        MemberCommand::Move(_) => tools.move_member(id),
    };
    let outcome = match (&command, change?) {
        (MemberCommand::Add { .. } | MemberCommand::Replace(_), Made) => {
            let role = match command {
                MemberCommand::Add {
                    read_replica: true, ..
                } => READ_REPLICA,
                MemberCommand::Replace(_) if tools.is_read_replica(id) => READ_REPLICA,
                _ => "It votes once it has caught up",
            };
            let how = how_to_start(program, &cluster, id)?;
            &format!("has been added: start it with {how}. {role}")
        }
        (MemberCommand::Add { .. }, AlreadySo) => "is a member already, with this data directory",
        (MemberCommand::Replace(_), AlreadySo) => {
            "is a member already, with this data directory. To replace that too, move it away first"
        }
        (MemberCommand::Remove(_), Made) => {
            "has been removed: stop it, and take it out of the cluster file"
        }
        (MemberCommand::Remove(_), AlreadySo) => "is not a member",
        (MemberCommand::Move(_), Made) => "is now called at the address in this file",
        (MemberCommand::Move(_), AlreadySo) => "is called at that address already",
    };
    print(format_args!("node {id} {outcome}\n"))
}

const READ_REPLICA: &str = "It is a read replica, and never votes";

/// `baton` adds nodes to any cluster, and runs only those of the table.
fn how_to_start(program: &Program, cluster: &Cluster, id: NodeId) -> anyhow::Result<String> {
    Ok(match machine_file::read(&cluster.node(id)?.data) {
        Some(name) if name != program.application.name() => {
            format!("the program that has the state machine {name:?}")
        }
        _ => format!("`{} serve`", program.name),
    })
}

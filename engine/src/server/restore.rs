//! `baton restore`.

use super::arguments::RestoreArguments;
use super::output::print;
use super::program::Program;
use crate::tools::RestoreFrom;

pub(super) fn run(program: &Program, arguments: &RestoreArguments) -> anyhow::Result<()> {
    let (cluster, node) = (&arguments.target.file.load()?, arguments.target.node);
    let mut from = RestoreFrom::new(&arguments.from);
    if arguments.accept_gaps {
        from = from.accept_gaps();
    }
    let source = program.tools(cluster).restore(node, &from)?;
    print(format_args!(
        "restored {} for node {node} from source {source}\n\
         restore every other node of the cluster file from the same source, then start them all\n",
        cluster.node(node)?.data.display()
    ))
}

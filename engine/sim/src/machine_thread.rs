//! The thread of a state machine that does not run on its shard's.

use baton_core::{Done, Halt, Runner};

use super::coverage::Seen;
use super::host::Io;
use super::{application, machine};

/// Does the next task, if there is one, and returns its report.
pub fn run_task(runner: &mut Runner, io: &mut Io<'_>) -> Option<Done> {
    let host = io.host();
    let (task, mut done) = (host.tasks.pop_front()?, None);
    application::with_error(&mut host.is_error_due, || {
        machine::with_fault(&mut host.is_faulty, || done = runner.run(task));
    });
    match &done {
        // That is how the machine's own checks come out.
        Some(Done::Halted(Halt::Failed(it))) if it.fault.is_panic => panic!("{}", it.fault.message),
        Some(Done::Halted(Halt::Failed(_))) => host.has_failed = true,
        Some(Done::Installed(_)) if io.world.shape.kind == application::Kind::OnDisk => {
            io.world.coverage.count(Seen::SnapshotsInstalledInStores)
        }
        _ => {}
    }
    let node = io.machine.id;
    io.checks().collect_steps(node);
    io.checks().check_steps();
    io.note_store();
    done
}

//! A job queue on redb. `app.rs` is all of the application, and the part to copy.
//!
//! With no arguments, this runs a scenario that kills and upgrades nodes under load. With any, it is
//! the application's own command line: try `--help`.

mod app;
mod scenario;

use std::env;
use std::process::ExitCode;

fn main() -> ExitCode {
    if let Ok(addresses) = env::var(scenario::STUCK_WORKER) {
        scenario::exit_code(scenario::be_a_stuck_worker(&addresses))
    } else if env::args_os().len() == 1 {
        scenario::exit_code(scenario::run())
    } else if env::var(scenario::VERSION).is_ok_and(|it| it == "1") {
        // One binary stands in for the build before the upgrade too.
        app::main::<1>()
    } else {
        app::main::<2>()
    }
}

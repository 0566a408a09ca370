//! The `baton` command: nodes that run the bundled table or an application, and their administration.
//!
//! It is public only so that Baton's own binaries can call it.

mod arguments;
mod backup;
mod commands;
mod dev;
mod dispatch;
mod doctor;
mod dump;
mod inspect;
mod logging;
mod member;
mod output;
mod program;
pub(crate) mod redis;
mod restore;
mod serve;
mod status;

use std::ffi::OsString;
use std::process::ExitCode;

use baton_table::Table;

pub use self::commands::Commands;
use crate::application::Application;

/// Runs the command line `arguments`, of which the first is the program's name.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    (Commands::new(Application::of::<Table>()).name("baton")).run_with(arguments)
}

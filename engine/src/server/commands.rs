//! The command line of `baton`, for any state machine.

use std::ffi::OsString;
use std::fmt;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use baton_core::MachineError;
use clap::{CommandFactory, FromArgMatches};
use tracing::Level;

use super::arguments::{Arguments, Command};
use super::program::Program;
use super::{dispatch, logging};
use crate::application::Application;
use crate::node::Node;

pub(super) type OnStart = dyn FnMut(&Node) -> Result<(), MachineError>;

/// Gives an application's binary all the commands of `baton`, on its own state machine.
///
/// It takes over the process: it catches signals, raises limits, and logs to standard error unless
/// a `tracing` subscriber is installed. Only the bundled table has the Redis front end.
///
/// ```no_run
/// # use baton_engine::table::Table as Counter;
/// use baton_engine::{Application, Commands};
///
/// fn main() -> std::process::ExitCode {
///     Commands::new(Application::of::<Counter>()).name("counter").run()
/// }
/// ```
#[must_use]
pub struct Commands {
    application: Application,
    name: Option<String>,
    on_start: Box<OnStart>,
}

impl Commands {
    /// The commands for nodes that run `application`.
    pub fn new(application: Application) -> Self {
        Self {
            application,
            name: None,
            on_start: Box::new(|_| Ok(())),
        }
    }

    /// What help and messages call the program. The default is the name that it was run by.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Has `serve`, and `dev` for each of its nodes, call `on_start` once the node runs. Start the
    /// application's threads there, and return: the cluster may not serve yet. An error stops the node.
    pub fn on_start(
        mut self,
        on_start: impl FnMut(&Node) -> Result<(), MachineError> + 'static,
    ) -> Self {
        self.on_start = Box::new(on_start);
        self
    }

    /// Runs the process's command line. The status is 0 if done, 1 if it failed, and 2 for a wrong
    /// command line or cluster file.
    pub fn run(self) -> ExitCode {
        self.run_with(std::env::args_os())
    }

    /// Runs the command line `arguments`, of which the first is the program's name.
    pub fn run_with(
        mut self,
        arguments: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> ExitCode {
        let arguments: Vec<OsString> = arguments.into_iter().map(Into::into).collect();
        let called = arguments.first().and_then(|it| Path::new(it).file_name());
        let name = self.name.unwrap_or_else(|| match called {
            Some(called) => called.to_string_lossy().into_owned(),
            None => self.application.name().to_owned(),
        });
        let application = self.application;
        let program = Program { application, name };
        let arguments = match parse(&program, arguments) {
            Ok(arguments) => arguments,
            Err(error) => {
                _ = error.print();
                return ExitCode::from(if error.use_stderr() { 2 } else { 0 });
            }
        };
        let is_dev = matches!(arguments.command, Command::Dev { .. });
        let usual = if is_dev { Level::ERROR } else { Level::INFO };
        let log = logging::start(arguments.log.unwrap_or(usual), arguments.log_format);
        let result = dispatch::run(&program, &mut *self.on_start, arguments.command);
        drop(log);
        match result {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => {
                let message = program.reword(&error);
                _ = writeln!(io::stderr(), "{}: {message}", program.name);
                ExitCode::from(if dispatch::is_misuse(&error) { 2 } else { 1 })
            }
        }
    }
}

fn parse(program: &Program, arguments: Vec<OsString>) -> Result<Arguments, clap::Error> {
    let (name, application) = (&program.name, &program.application);
    let mut command = Arguments::command().display_name(name).bin_name(name);
    if !application.is_table() {
        let (machine, version) = (application.name(), application.version);
        let baton = env!("CARGO_PKG_VERSION");
        // Clap keeps a version for good.
        let versions = format!("{machine:?} version {version}, on Baton {baton}").leak();
        let about = format!("Runs and administers a cluster of {name}");
        command = command.about(about).version(&*versions);
    }
    Arguments::from_arg_matches(&command.try_get_matches_from(arguments)?)
}

impl fmt::Debug for Commands {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut commands = f.debug_struct("Commands");
        commands
            .field("application", &self.application)
            .field("name", &self.name);
        commands.finish_non_exhaustive()
    }
}

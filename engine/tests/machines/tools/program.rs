//! Running `baton`, and an application's binary: this test binary, started again.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitCode, Stdio};

use baton_engine::Commands;
use rustix::process::{Pid, Signal, kill_process};

use super::{Site, assert_mentions, store};
use crate::bed::eventually;

const ARGUMENTS: &str = "LEDGER_ARGUMENTS";
/// What the test harness prints comes before this.
const OUTPUT_BEGINS: &str = "ledgerd begins\n";

#[test]
#[ignore = "it is the application's `main`, which the other tests run"]
fn main() {
    let Ok(arguments) = std::env::var(ARGUMENTS) else {
        return;
    };
    let arguments: Vec<String> = serde_json::from_str(&arguments).unwrap();
    print!("{OUTPUT_BEGINS}");
    let commands = Commands::new(store::application())
        .name("ledgerd")
        .on_start(|node| {
            eprintln!("the application runs on node {}", node.id());
            Ok(())
        });
    let status = commands.run_with(["any".to_owned()].into_iter().chain(arguments));
    std::process::exit(
        (0..=2)
            .find(|&it| ExitCode::from(it) == status)
            .unwrap()
            .into(),
    );
}

#[derive(Clone, Copy)]
pub enum Program {
    Baton,
    Ledgerd,
}

pub struct Outcome {
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.status, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.success()).unwrap()
    }

    #[track_caller]
    pub fn assert_fails(self, status: i32, parts: &[&str]) {
        assert_eq!(self.status, Some(status), "{}", self.stderr);
        assert_mentions(&(self.stdout + &self.stderr), parts);
    }
}

/// It is killed if it is dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn stop(mut self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        eventually(|| self.child.try_wait().unwrap().is_some());
        assert!(self.child.wait().unwrap().success(), "{}", self.log());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

impl Site {
    /// `line` has no quoting, and its paths are relative to the site.
    fn command(&self, program: Program, line: &str) -> Command {
        let words = Vec::from_iter(line.split_whitespace());
        let mut command = Command::new(match program {
            Program::Baton => env!("CARGO_BIN_EXE_baton").into(),
            Program::Ledgerd => std::env::current_exe().unwrap(),
        });
        match program {
            Program::Baton => command.args(words),
            Program::Ledgerd => command
                .args([
                    "tools::program::main",
                    "--exact",
                    "--ignored",
                    "--nocapture",
                ])
                .env(ARGUMENTS, serde_json::to_string(&words).unwrap()),
        };
        command.current_dir(self.dir.path()).stdin(Stdio::null());
        command
    }

    pub fn run(&self, program: Program, line: &str) -> Outcome {
        let output = self.command(program, line).output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Outcome {
            status: output.status.code(),
            stdout: stdout.rsplit(OUTPUT_BEGINS).next().unwrap().to_owned(),
            stderr,
        }
    }

    /// Runs a command that takes the cluster file.
    pub fn ask(&self, program: Program, line: &str) -> Outcome {
        self.run(program, &format!("{line} --config cluster.toml"))
    }

    pub fn spawn(&self, line: &str, log: &str) -> Process {
        let (mut command, log) = (
            self.command(Program::Ledgerd, line),
            self.dir.path().join(log),
        );
        let file = File::create(&log).unwrap();
        let child = command
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn()
            .unwrap();
        Process { child, log }
    }

    pub fn serve(&self, node: u16) -> Process {
        let line = format!("serve --config cluster.toml --node {node}");
        self.spawn(&line, &format!("node-{node}.log"))
    }
}

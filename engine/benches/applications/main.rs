//! Measures what an application gets from Baton, through the public interface alone.
//!
//! `cargo bench -p baton-engine --bench applications -- [ROW...] [OPTIONS]`. The methods are under
//! "Applications" in `docs/contributing/measuring.md`.

mod bare;
mod child;
mod load;
mod machines;
mod options;
mod process;
mod report;
mod rows;
mod testbed;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use rustix::process::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::options::Options;

/// A run has broken down when any one step of it takes this long.
const DEADLINE: Duration = Duration::from_secs(180);

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    let result = match &arguments[..] {
        [flag, job] if flag == child::FLAG => child::run(job),
        _ if arguments.iter().any(|it| it == "--bench") => measure(Options::parse()),
        // `cargo test --all-targets` runs this program too, without that flag.
        _ => Ok(()),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn measure(mut options: Options) -> Result<()> {
    let root = tempfile::TempDir::with_prefix_in("baton-applications-", &options.dir)
        .with_context(|| format!("cannot use {}; give another --dir", options.dir.display()))?;
    ensure!(
        rustix::fs::statfs(root.path())?.f_type != libc::TMPFS_MAGIC,
        "{} is in memory; give a --dir on a disk",
        options.dir.display()
    );
    options.dir = root.path().to_owned();
    remove_on_signal(options.dir.clone())?;

    // A thousand clients need several descriptors each.
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).context("cannot raise the limit on open files")?;

    if cfg!(debug_assertions) {
        eprintln!("This is no release build, so its figures mean nothing.");
    }
    let mut broken = 0;
    for row in options.rows() {
        let began = Instant::now();
        match row.run(&options) {
            Ok(()) => eprintln!("`{row}` took {:.0?}", began.elapsed()),
            Err(error) => {
                eprintln!("`{row}` broke down: {error:#}");
                broken += 1;
            }
        }
    }
    root.close().context("cannot remove the data")?;
    ensure!(broken == 0, "{broken} of the rows broke down");
    Ok(())
}

/// An interrupted run would leave gigabytes behind. The children end when their input closes.
fn remove_on_signal(dir: PathBuf) -> Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    std::thread::spawn(move || {
        if let Some(signal) = signals.forever().next() {
            // A node that still runs may add a file meanwhile.
            if !(0..10).any(|_| std::fs::remove_dir_all(&dir).is_ok() || !dir.exists()) {
                eprintln!("cannot remove {}", dir.display());
            }
            std::process::exit(128 + signal);
        }
    });
    Ok(())
}

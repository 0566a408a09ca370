//! The log. Lines go through a bounded queue to a thread of their own, so that
//! a full pipe or a stalled disk under standard error never stops a shard.
//!
//! `tracing-appender` will not do: with a full queue its exit prints to standard
//! output, which may be the same full pipe, and it never logs that lines were lost.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam::channel::{Sender, bounded};
use rustix::thread::{CpuSet, Pid, gettid, sched_setaffinity};

use super::arguments::LogFormat;

const MOST_LINES: usize = 4096;

/// How long an ending process waits for its last lines to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// A process has one log, and so one thread that writes it.
static THREAD: OnceLock<Pid> = OnceLock::new();

enum Item {
    Line(Vec<u8>),
    /// Asks for word when all before it is written.
    Flush(Sender<()>),
}

#[derive(Clone)]
struct Queue {
    items: Sender<Item>,
    dropped: Arc<AtomicUsize>,
}

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.items.try_send(Item::Line(line.to_vec())).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Dropping it waits for the lines so far.
pub(super) struct Log(Sender<Item>);

pub(super) fn start(level: tracing::Level, format: LogFormat) -> Log {
    let (items, queued) = bounded(MOST_LINES);
    let queue = Queue {
        items: items.clone(),
        dropped: Arc::default(),
    };
    let dropped = queue.dropped.clone();
    // Without the thread there is no log, and whatever needs the next thread says why.
    let thread = std::thread::Builder::new().name("baton-log".into());
    _ = thread.spawn(move || {
        THREAD.get_or_init(gettid);
        for item in &queued {
            match item {
                Item::Line(line) => _ = io::stderr().write_all(&line),
                Item::Flush(done) => _ = done.send(()),
            }
            if queued.is_empty()
                && let lines @ 1.. = dropped.swap(0, Ordering::Relaxed)
            {
                tracing::warn!(
                    lines,
                    "standard error was not being read, so some of the log is lost"
                );
            }
        }
    });
    let builder = tracing_subscriber::fmt()
        .with_writer(move || queue.clone())
        .with_max_level(level)
        .with_target(false);
    _ = match format {
        LogFormat::Text => builder.with_ansi(io::stderr().is_terminal()).try_init(),
        LogFormat::Json => builder.json().flatten_event(true).try_init(),
    };
    Log(items)
}

/// Has the log written on `cores`. If that fails, it is written as well where it was.
pub(super) fn move_to(cores: &CpuSet) {
    if let Some(&thread) = THREAD.get() {
        _ = sched_setaffinity(Some(thread), cores);
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let (done, written) = bounded(1);
        let asked = self.0.send_timeout(Item::Flush(done), FLUSH_TIMEOUT);
        if asked.is_ok() {
            _ = written.recv_timeout(FLUSH_TIMEOUT);
        }
    }
}

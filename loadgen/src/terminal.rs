//! Numbers, colours and progress, for people.

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::time::Duration;

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::load::Load;
use crate::measure::{as_millis, per_second};

const RATE_WINDOW: Duration = Duration::from_millis(500);
const PLAIN_LINE_EVERY: Duration = Duration::from_secs(5);

/// Writes a result to standard output. A reader that has gone, as `head` does, is no failure.
pub fn print(text: impl Display) -> io::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

/// Prints a command's result, for programs or for people.
pub fn print_result(result: &(impl Serialize + Display), as_json: bool) -> io::Result<()> {
    match as_json {
        true => print(serde_json::to_string_pretty(result)?),
        false => print(result),
    }
}

/// A number with its thousands set apart, as in `12,345`.
pub fn grouped(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// A number with fewer decimals the larger it is.
pub fn rounded(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => grouped(value.round() as u64),
    }
}

pub fn millis(time: Duration) -> String {
    rounded(as_millis(time)) + " ms"
}

/// A size in decimal units, as in `10 MB`.
pub fn si(bytes: u64) -> String {
    let size = ByteSize(bytes).display().si();
    size.to_string().replace(".0 ", " ")
}

/// How a piece of text is set off. The numbers are those of ANSI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Headings.
    Bold = 1,
    /// Axes and asides.
    Dim = 2,
    /// Trouble.
    Red = 31,
    /// Success.
    Green = 32,
    /// Events.
    Yellow = 33,
    /// Data.
    Cyan = 36,
}

/// Colours text, or leaves it plain. The default leaves it plain.
#[derive(Clone, Copy, Debug, Default)]
pub struct Styler {
    enabled: bool,
}

impl Styler {
    /// Uses colour if standard output is a terminal, and `NO_COLOR` is not set.
    pub fn for_stdout() -> Self {
        let refused = std::env::var_os("NO_COLOR").is_some_and(|it| !it.is_empty());
        let enabled = io::stdout().is_terminal() && !refused;
        Self { enabled }
    }

    pub fn apply(self, style: Style, text: impl Display) -> String {
        match self.enabled {
            true => format!("\x1b[{}m{text}\x1b[0m", style as u8),
            false => text.to_string(),
        }
    }
}

/// Shows on standard error how a load goes: as a live line on a terminal, which is wiped on
/// drop, and otherwise as a plain line now and then.
#[derive(Debug)]
pub struct Progress {
    bar: ProgressBar,
    duration: Duration,
    /// The time and the acknowledgements from which the next rate is taken.
    mark: (Duration, u64),
    rate: u64,
    next_line: Duration,
}

impl Progress {
    /// For a load that is to last `duration`.
    pub fn new(duration: Duration) -> Self {
        let style = ProgressStyle::with_template("{bar:16.cyan/dim} {wide_msg}");
        let style = style.expect("the template is valid").progress_chars("━╸─");
        Self {
            bar: ProgressBar::new(duration.as_millis() as u64).with_style(style),
            duration,
            mark: (Duration::ZERO, 0),
            rate: 0,
            next_line: PLAIN_LINE_EVERY,
        }
    }

    /// Shows the load's present state, followed by `note`.
    pub fn update(&mut self, load: &Load, note: &str) {
        let (now, counts) = (load.now(), load.counts());
        if now >= self.mark.0 + RATE_WINDOW {
            self.rate = per_second(counts.acknowledged - self.mark.1, now - self.mark.0) as u64;
            self.mark = (now, counts.acknowledged);
        }
        let (elapsed, planned) = (now.as_secs(), self.duration.as_secs_f64().ceil());
        let mut line = format!("{elapsed}/{planned} s  {} op/s", grouped(self.rate));
        for (count, name) in [(counts.failed, "failed"), (counts.unknown, "unknown")] {
            if count > 0 {
                line += &format!("  {} {name}", grouped(count));
            }
        }
        let line = format!("{line}  {note}");
        if !self.bar.is_hidden() {
            self.bar.set_position(now.as_millis() as u64);
            self.bar.set_message(line);
        } else if now >= self.next_line {
            self.next_line = now + PLAIN_LINE_EVERY;
            let _ = writeln!(io::stderr(), "{}", line.trim_end());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

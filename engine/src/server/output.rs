//! Standard output.

use std::io::{self, Write};

/// Writes a result. A reader that has gone, as `head` does, is no failure.
pub(super) fn print(text: impl std::fmt::Display) -> anyhow::Result<()> {
    let mut output = io::stdout().lock();
    match write!(output, "{text}").and_then(|()| output.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

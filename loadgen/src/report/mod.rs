//! What an experiment found, written as JSON, as one self-contained page, and as a plot.
//!
//! Both files come from the same [`Report`], so the page shows nothing that the JSON lacks.

mod content;
mod figure;
mod html;
mod machine;
mod svg;
mod table;
#[cfg(test)]
mod tests;
mod timeline;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};

pub use content::{Finding, Report, Verdict};
pub use figure::{Axis, Figure, Hue, Line, Mark, Panel, Stroke};
pub use machine::{Machine, Settings};
pub use table::{Row, Table};
pub use timeline::Timeline;

impl Report {
    /// Writes `NAME.json`, `NAME.html` and `NAME.svg` in `dir`, and returns the page's path.
    pub fn write(&mut self, dir: &Path) -> Result<PathBuf> {
        self.date = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let write = |extension: &str, text: String| {
            let path = dir.join(self.name).with_extension(extension);
            let written = fs::write(&path, text);
            written.with_context(|| format!("cannot write {}; see --out", path.display()))?;
            anyhow::Ok(path)
        };
        write("json", serde_json::to_string(&*self)? + "\n")?;
        if let Some(figure) = self.figures.first() {
            write("svg", svg::standalone(figure)?)?;
        }
        write("html", html::page(self)?)
    }
}

/// Makes the directory for reports. Call it first, so that a bad one costs no measurements.
pub fn prepare_dir(dir: &Path) -> Result<()> {
    let probe = fs::create_dir_all(dir).and_then(|()| tempfile::tempfile_in(dir));
    probe.with_context(|| format!("cannot write in {}; see --out", dir.display()))?;
    Ok(())
}

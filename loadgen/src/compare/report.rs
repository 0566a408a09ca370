//! The result of a comparison, for people and as JSON.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::baton::scaled;
use super::figures::{Figures, Metric, PeerSetup, Shape, Spread};
use super::options::{Options, Setting, System};
use super::targets::{self, Check};
use crate::report::Verdict;
use crate::terminal::{Style, Styler, rounded};

const NOT_COUNTED: &str = "Heap allocations and payload copies cannot be seen from outside a \
                           node, and are not counted here.";

#[derive(Serialize)]
pub(super) struct Report<'a> {
    rounds: u32,
    duration_s: f64,
    cores: Option<usize>,
    baton: Setup<'a>,
    peers: &'a BTreeMap<&'static str, PeerSetup>,
    figures: Vec<Row<'a>>,
    targets: Vec<Check>,
    notes: &'a [String],
    failures: &'a [String],
}

#[derive(Serialize)]
struct Setup<'a> {
    profile: &'static str,
    shards: u16,
    window: u64,
    paced_per_s: u64,
    set: &'a [Setting],
}

#[derive(Serialize)]
struct Row<'a> {
    metric: Metric,
    subject: &'a str,
    #[serde(flatten)]
    spread: Spread,
    ratio: Option<Ratio>,
}

#[derive(Serialize)]
struct Ratio {
    of: String,
    #[serde(flatten)]
    spread: Spread,
}

impl<'a> Report<'a> {
    pub fn new(options: &'a Options, figures: &'a Figures) -> Self {
        let rows = figures.iter().filter_map(|(metric, subject, series)| {
            Some(Row {
                metric,
                subject,
                spread: series.spread()?,
                ratio: Ratio::beside(figures, metric, subject),
            })
        });
        let mut rows = Vec::from_iter(rows);
        // The systems in their usual order, then the clusters of the `scaling` part.
        let place = |subject| System::ALL.iter().position(|it| it.name() == subject);
        rows.sort_by_key(|row| (row.metric, place(row.subject).unwrap_or(usize::MAX)));
        Self {
            rounds: options.rounds,
            duration_s: options.duration.as_secs_f64(),
            cores: std::thread::available_parallelism().ok().map(usize::from),
            baton: Setup {
                profile: options.profile.name(),
                shards: options.shards,
                window: (options.peak_pace().window()).expect("a peak is found in a closed loop"),
                paced_per_s: options.rate,
                set: &options.set,
            },
            peers: &figures.peers,
            figures: rows,
            targets: targets::judge(figures, options.rate),
            notes: &figures.notes,
            failures: &figures.failures,
        }
    }

    fn write_setup(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (rounds, seconds, it) = (self.rounds, self.duration_s, &self.baton);
        write!(f, "Median (lowest to highest); rounds: {rounds}; ")?;
        writeln!(f, "{seconds} s per measurement")?;
        write!(f, "baton  {}, shards {}, ", it.profile, it.shards)?;
        write!(f, "window {}, fixed rate {}/s", it.window, it.paced_per_s)?;
        for Setting { table, key, value } in it.set {
            write!(f, ", {table}.{key}={value}")?;
        }
        for (name, PeerSetup { version, best }) in self.peers {
            write!(f, "\n{name:<6} {version}")?;
            if let Some(Shape { connections, depth }) = best {
                write!(f, "; best with connections {connections}, pipeline {depth}")?;
            }
        }
        writeln!(f, "\n")
    }

    fn write_figures(&self, f: &mut Formatter<'_>, styler: Styler) -> fmt::Result {
        for rows in self.figures.chunk_by(|a, b| a.metric == b.metric) {
            writeln!(f, "{}", styler.apply(Style::Bold, rows[0].metric.heading()))?;
            for row in rows {
                let ratio = row.ratio.as_ref();
                let ratio = ratio.map(|it| format!("{}: {}", it.of, it.spread));
                let (subject, spread) = (row.subject, &row.spread);
                let line = format!("  {subject:<24}{spread:<37}{}", ratio.unwrap_or_default());
                writeln!(f, "{}", line.trim_end())?;
            }
        }
        Ok(())
    }

    fn write_targets(&self, f: &mut Formatter<'_>, styler: Styler) -> fmt::Result {
        writeln!(f, "\n{}", styler.apply(Style::Bold, "Targets"))?;
        for check in &self.targets {
            let margin = rounded(check.margin_percent.unwrap_or_default().abs());
            let verdict = match check.verdict {
                Verdict::Met => styler.apply(Style::Green, format!("met by {margin}%")),
                Verdict::Missed => styler.apply(Style::Red, format!("MISSED by {margin}%")),
                Verdict::NotMeasured => styler.apply(Style::Dim, "not measured"),
            };
            let measured = check.measured.as_ref().map(Spread::to_string);
            let (target, what, bound) = (check.target, check.what, check.bound);
            write!(f, "  {target} {what:<34}{bound:<14}")?;
            writeln!(f, "{:<25} {verdict}", measured.unwrap_or_default())?;
        }
        write!(f, "{NOT_COUNTED}")
    }
}

impl Ratio {
    /// Baton against a peer, or a cluster against the same nodes with one shard.
    fn beside(figures: &Figures, metric: Metric, subject: &str) -> Option<Self> {
        let is_peer = System::ALL[1..].iter().any(|it| it.name() == subject);
        let (above, below, of) = if is_peer {
            ("baton", subject.to_owned(), format!("baton/{subject}"))
        } else {
            let (cluster, _shards) = subject.rsplit_once('=')?;
            let bases = [1, 3].map(|nodes| scaled(nodes, 1));
            let base = (bases.into_iter()).find(|it| it.starts_with(cluster) && it != subject)?;
            (subject, base, "over one shard".into())
        };
        let (above, below) = (figures.get(above, metric), figures.get(&below, metric));
        above
            .over(&below)
            .spread()
            .map(|spread| Self { of, spread })
    }
}

impl Display for Report<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let styler = Styler::for_stdout();
        self.write_setup(f)?;
        self.write_figures(f, styler)?;
        self.write_targets(f, styler)?;
        (self.notes.iter()).try_for_each(|note| write!(f, "\nnote: {note}"))?;
        (self.failures.iter()).try_for_each(|failure| write!(f, "\nfailed: {failure}"))
    }
}

impl Display for Spread {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let [median, min, max] = [self.median, self.min, self.max].map(rounded);
        match self.samples.len() {
            1 => f.pad(&median),
            _ => f.pad(&format!("{median} ({min} to {max})")),
        }
    }
}

//! Throughput over time, in 80 columns of text.

use std::fmt;
use std::time::Duration;

use super::trial::{COLUMNS, Trial};
use crate::terminal::{Style, Styler, grouped};

const MARGIN: usize = 8;
const ROWS: usize = 6;
/// The offered rate reaches this high, which leaves room for the burst after a pause.
const OFFERED_ROWS: usize = 4;
const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// A bar that is off the scale ends in this.
const CLIPPED: char = '▲';

pub(super) struct Chart {
    /// Acknowledgements per second, for each column.
    rates: Vec<f64>,
    /// The time in one column.
    step: Duration,
    offered: u64,
    marks: [(Duration, &'static str); 2],
    styler: Styler,
}

impl Chart {
    pub fn of(trial: &Trial, offered: u64, styler: Styler) -> Self {
        let measured = &trial.trace.outcome.measurements;
        // A last interval that the run did not fill would look like a drop.
        let intervals =
            (trial.trace.outcome.sending_time).div_duration_f64(measured.interval()) as u32;
        let per_column = intervals.div_ceil(COLUMNS).max(1);
        let step = measured.interval() * per_column;
        let rate = |it| measured.sample(step * it..step * (it + 1)).per_second();
        Self {
            rates: (0..intervals / per_column).map(rate).collect(),
            step,
            offered,
            marks: [(trial.killed, "killed"), (trial.returned, "returns")],
            styler,
        }
    }

    fn column_of(&self, time: Duration) -> usize {
        (time.as_nanos() / self.step.as_nanos()) as usize
    }

    /// What a column shows in `row`, counting from the bottom.
    fn cell(&self, column: usize, row: usize) -> (Style, char) {
        let share = self.rates[column] / self.offered as f64;
        let height = (share * (OFFERED_ROWS * 8) as f64).round() as usize;
        let style = if share < 0.5 { Style::Red } else { Style::Cyan };
        let marked = self.marks.iter().any(|it| self.column_of(it.0) == column);
        match height.saturating_sub(row * 8) {
            9.. if row == ROWS - 1 => (style, CLIPPED),
            0 if marked => (Style::Yellow, '┊'),
            eighths => (style, EIGHTHS[eighths.min(8)]),
        }
    }

    fn bars(&self, row: usize) -> String {
        let cells = Vec::from_iter((0..self.rates.len()).map(|column| self.cell(column, row)));
        let apply = |run: &[(Style, char)]| {
            (self.styler).apply(run[0].0, String::from_iter(run.iter().map(|it| it.1)))
        };
        cells.chunk_by(|a, b| a.0 == b.0).map(apply).collect()
    }

    /// Puts each label at its column, or as near after as there is room.
    fn labels(labels: impl Iterator<Item = (usize, String)>) -> String {
        labels.fold(String::new(), |line, (column, label)| {
            format!("{line:<width$} {label}", width = column.saturating_sub(1))
        })
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dim = |text| self.styler.apply(Style::Dim, text);
        let mark =
            |&(time, name): &(Duration, &str)| (self.column_of(time) + 1, format!("▼ {name}"));
        let marks = (self.styler).apply(Style::Yellow, Self::labels(self.marks.iter().map(mark)));
        writeln!(f, "{}{marks}", dim(format!("{:>MARGIN$}", "writes/s")))?;
        for row in (0..ROWS).rev() {
            let axis = match row + 1 {
                rows if rows % 2 == 0 => {
                    let rate = grouped(self.offered * rows as u64 / OFFERED_ROWS as u64);
                    format!("{rate:>width$} ┤", width = MARGIN - 1)
                }
                _ => format!("{:MARGIN$}│", ""),
            };
            writeln!(f, "{}{}", dim(axis), self.bars(row).trim_end())?;
        }
        let tick = |column| if column % 10 == 0 { '┬' } else { '─' };
        let ruler = String::from_iter((0..self.rates.len()).map(tick));
        let axis = format!("{:>width$} └{ruler}", 0, width = MARGIN - 1);
        writeln!(f, "{}", dim(axis))?;
        let time = |column: usize| {
            let seconds = (self.step * column as u32).as_secs_f64();
            let label = format!("{} s", (seconds * 10.0).round() / 10.0);
            (MARGIN + 1 + column, label)
        };
        let times = (0..self.rates.len()).step_by(10).map(time);
        f.write_str(&dim(Self::labels(times)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_is_a_hole_and_its_burst_is_clipped() {
        let mut rates = vec![1000.0; 20];
        rates[13..17].copy_from_slice(&[250.0, 0.0, 0.0, 3750.0]);
        let chart = Chart {
            rates,
            step: Duration::from_millis(200),
            offered: 1000,
            marks: [(400, "killed"), (2600, "returns")]
                .map(|it| (Duration::from_millis(it.0), it.1)),
            styler: Styler::default(),
        };
        let expected = [
            "writes/s   ▼ killed   ▼ returns",
            "  1,500 ┤  ┊          ┊  ▲",
            "        │  ┊          ┊  █",
            "  1,000 ┤█████████████┊  ████",
            "        │█████████████┊  ████",
            "    500 ┤█████████████┊  ████",
            "        │██████████████  ████",
            "      0 └┬─────────┬─────────",
            "         0 s       2 s",
        ];
        assert_eq!(chart.to_string(), expected.join("\n"));
    }
}

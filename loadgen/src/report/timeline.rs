//! The figures over time, as in the paper: one panel for each run.

use std::ops::Range;
use std::time::Duration;

use super::{Axis, Figure, Hue, Line, Mark, Panel, Stroke};
use crate::measure::{Sample, as_millis};
use crate::recorder::Trace;
use crate::terminal::grouped;

/// A panel is about twice as many pixels wide.
const MOST_POINTS: u32 = 240;

/// The part of a run that a panel shows. Its time counts from the start of the window.
pub struct Timeline<'a> {
    pub title: String,
    pub hue: Hue,
    pub trace: &'a Trace,
    pub window: Range<Duration>,
}

impl<'a> Timeline<'a> {
    pub fn whole(title: impl ToString, hue: Hue, trace: &'a Trace) -> Self {
        Self {
            title: title.to_string(),
            hue,
            trace,
            window: trace.whole(),
        }
    }

    pub fn during(self, window: Range<Duration>) -> Self {
        Self { window, ..self }
    }

    fn length(&self) -> Duration {
        self.window.end.saturating_sub(self.window.start)
    }

    fn step(&self) -> Duration {
        let interval = self.trace.outcome.measurements.interval();
        let intervals = self.length().div_duration_f64(interval * MOST_POINTS);
        interval * (intervals.ceil() as u32).max(1)
    }

    fn x(&self, time: Duration) -> f64 {
        time.as_secs_f64() - self.window.start.as_secs_f64()
    }

    fn samples(&self, step: Duration) -> impl Iterator<Item = (f64, Sample)> {
        let interval = self.trace.outcome.measurements.interval();
        let first = interval * self.window.start.as_nanos().div_ceil(interval.as_nanos()) as u32;
        let starts = (0..).map(move |index| first + step * index);
        let whole = starts.take_while(move |&start| start + step <= self.window.end);
        whole.map(move |it| (self.x(it + step / 2), self.trace.sample(it..it + step)))
    }

    fn throughput(&self, step: Duration) -> Vec<Line> {
        let points = self.samples(step).map(|(x, it)| (x, it.per_second()));
        vec![Line::new("acknowledged", self.hue, points).drawn(Stroke::Filled)]
    }

    fn latency(&self, step: Duration) -> Vec<Line> {
        let line = |name, hue, percent| {
            let points = self.samples(step).map(|(x, sample)| {
                let latency = sample.latencies.percentile(percent);
                (x, latency.map_or(f64::NAN, as_millis))
            });
            Line::new(name, hue, points)
        };
        vec![line("p50", Hue::Grey, 50.0), line("p99", self.hue, 99.0)]
    }

    fn recovery(&self) -> Vec<Line> {
        let readings = self.trace.readings.iter();
        let readings = readings.filter(|it| self.window.contains(&it.at));
        let points = readings.map(|it| (self.x(it.at), it.status.recovered_bytes as f64 / 1e6));
        vec![Line::new("fetched", self.hue, points).drawn(Stroke::Filled)]
    }

    fn panel(&self, lines: Vec<Line>) -> Panel {
        let events = self.trace.events.iter();
        let events = events.filter(|it| self.window.contains(&it.at));
        let marks = events.map(|event| Mark {
            x: self.x(event.at),
            label: event.what.clone(),
            injected: event.injected,
        });
        Panel {
            marks: marks.collect(),
            ..Panel::new(&self.title, lines)
        }
    }
}

/// Throughput, latency and, if a node recovered, its progress. `subject` follows each title.
pub(super) fn figures(subject: &str, timelines: &[Timeline<'_>]) -> Vec<Figure> {
    let Some(step) = timelines.iter().map(Timeline::step).max() else {
        return Vec::new();
    };
    let rates = timelines.iter().map(|it| it.trace.outcome.plan.pace.rate());
    let offered = rates.flatten().max();
    // Each panel spans the whole time, even where its line does not.
    let length = timelines.iter().map(Timeline::length).max();
    let figure = |title, caption, y, lines: &dyn Fn(&Timeline<'_>) -> Vec<Line>| Figure {
        title: format!("{title} {subject}"),
        caption,
        x: Axis::linear("seconds").up_to(length.unwrap_or_default().as_secs_f64()),
        y,
        panels: timelines.iter().map(|it| it.panel(lines(it))).collect(),
    };
    let rate = Axis::linear("writes per second");
    let mut figures = vec![
        figure(
            "Throughput",
            format!(
                "Acknowledged writes in steps of {step:?}, with {} a second offered. \
                 A backlog that clears after a pause may leave the scale.",
                offered.map_or("as many as possible".into(), grouped)
            ),
            offered.map_or(rate, |it| rate.up_to(it as f64 * 1.6)),
            &|it| it.throughput(step),
        ),
        figure(
            "Latency",
            "From when a write was due until it was acknowledged, drawn at the latter.".into(),
            Axis::log("milliseconds"),
            &|it| it.latency(step),
        ),
    ];
    if timelines.iter().any(|it| !it.trace.readings.is_empty()) {
        figures.push(figure(
            "Recovery",
            "The log and snapshots that the returning node has fetched.".into(),
            Axis::linear("megabytes"),
            &|it| it.recovery(),
        ));
    }
    figures
}

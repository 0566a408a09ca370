//! Plots, as data.

use std::fmt::Display;

use baton_tuning::Validation;
use serde::Serialize;

/// Panels side by side, on the same axes so that they can be compared by eye.
#[derive(Debug, Serialize)]
pub struct Figure {
    pub title: String,
    pub caption: String,
    pub x: Axis,
    pub y: Axis,
    pub panels: Vec<Panel>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Axis {
    pub label: &'static str,
    pub logarithmic: bool,
    /// Where the axis ends. Points beyond it are drawn at the edge.
    pub limit: Option<f64>,
}

#[derive(Debug, Serialize)]
pub struct Panel {
    pub title: String,
    pub lines: Vec<Line>,
    pub marks: Vec<Mark>,
}

#[derive(Debug, Serialize)]
pub struct Line {
    /// For the legend, which a lone line does without.
    pub name: String,
    /// A `y` that is not a number breaks the line, and is `null` in JSON.
    pub points: Vec<(f64, f64)>,
    #[serde(skip)]
    pub hue: Hue,
    #[serde(skip)]
    pub stroke: Stroke,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stroke {
    Plain,
    Filled,
    Dots,
    JoinedDots,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hue {
    Orange,
    Teal,
    Violet,
    Grey,
}

/// A vertical line, at an event.
#[derive(Clone, Debug, Serialize)]
pub struct Mark {
    pub x: f64,
    pub label: String,
    /// Whether the experiment caused it, as opposed to the cluster.
    pub injected: bool,
}

impl Axis {
    pub fn linear(label: &'static str) -> Self {
        Self {
            label,
            logarithmic: false,
            limit: None,
        }
    }

    pub fn log(label: &'static str) -> Self {
        Self {
            logarithmic: true,
            ..Self::linear(label)
        }
    }

    pub fn up_to(self, limit: f64) -> Self {
        let limit = Some(limit);
        Self { limit, ..self }
    }
}

impl Panel {
    pub fn new(title: impl Display, lines: impl IntoIterator<Item = Line>) -> Self {
        Self {
            title: title.to_string(),
            lines: lines.into_iter().collect(),
            marks: Vec::new(),
        }
    }
}

impl Line {
    pub fn new(name: impl Display, hue: Hue, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let round = |it: f64| (it * 1e3).round() / 1e3;
        let points = points.into_iter().map(|(x, y)| (round(x), round(y)));
        Self {
            name: name.to_string(),
            points: points.collect(),
            hue,
            stroke: Stroke::Plain,
        }
    }

    pub fn drawn(self, stroke: Stroke) -> Self {
        Self { stroke, ..self }
    }
}

impl From<Validation> for Hue {
    fn from(validation: Validation) -> Self {
        match validation {
            Validation::Original => Self::Orange,
            Validation::Seamless => Self::Teal,
        }
    }
}

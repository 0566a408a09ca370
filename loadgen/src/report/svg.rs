//! Drawing a figure. The backend escapes all text.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Axis, Figure, Hue, Line, Mark, Panel, Stroke};
use crate::terminal::grouped;

const WIDTH: u32 = 1120;
const PANEL_HEIGHT: u32 = 290;
const HEADING_HEIGHT: u32 = 64;
const FONT: &str = "system-ui, Helvetica, Arial, sans-serif";
const INK: RGBColor = RGBColor(0x1c, 0x25, 0x30);
const MUTED: RGBColor = RGBColor(0x5b, 0x67, 0x75);
const GRID: RGBColor = RGBColor(0xe8, 0xeb, 0xef);
const FAULT: RGBColor = RGBColor(0xb4, 0x23, 0x3c);
/// With more marks than this, there is no room for their labels.
const MOST_LABELS: usize = 8;
const ROW_HEIGHT: u32 = 13;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Scale, Scale>>;

/// For a page, which has the title and the caption as text.
pub(super) fn inline(figure: &Figure) -> Result<String> {
    draw(figure, 0)
}

/// A file that stands on its own.
pub(super) fn standalone(figure: &Figure) -> Result<String> {
    draw(figure, HEADING_HEIGHT)
}

fn draw(figure: &Figure, heading: u32) -> Result<String> {
    let columns = figure.panels.len().clamp(1, 2);
    let rows = figure.panels.len().div_ceil(columns).max(1);
    let lines = || figure.panels.iter().flat_map(|panel| &panel.lines);
    let points = || lines().flat_map(|line| &line.points);
    let x = Scale::fit(figure.x, points().map(|it| it.0), 1.0);
    let y = Scale::fit(figure.y, points().map(|it| it.1), 1.1);
    let labels = figure.panels.iter().map(|panel| label_rows(&panel.marks));
    let labels = ROW_HEIGHT * labels.max().unwrap_or(0);

    let mut text = String::new();
    let size = (WIDTH, heading + (PANEL_HEIGHT + labels) * rows as u32);
    let root = SVGBackend::with_string(&mut text, size).into_drawing_area();
    root.fill(&WHITE)?;
    let (top, body) = root.split_vertically(heading);
    if heading > 0 {
        top.draw_text(&figure.title, &bold(23), (16, 14))?;
        top.draw_text(&figure.caption, &font(15, MUTED), (16, 42))?;
    }
    for (panel, area) in (figure.panels.iter()).zip(body.split_evenly((rows, columns))) {
        draw_panel(&area, panel, labels, x, y)?;
    }
    root.present()?;
    drop((top, body, root));
    Ok(text)
}

fn draw_panel(area: &Area<'_>, panel: &Panel, labels: u32, x: Scale, y: Scale) -> Result<()> {
    area.draw_text(&panel.title, &bold(17), (80, 10))?;
    let mut chart = ChartBuilder::on(area)
        .margin_top(36 + labels)
        .margin_left(8)
        .margin_right(28)
        .x_label_area_size(48)
        .y_label_area_size(72)
        .build_cartesian_2d(x, y)?;
    (chart.configure_mesh())
        .disable_x_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(GRID)
        .axis_style(GRID)
        .label_style(font(14, MUTED))
        .axis_desc_style(font(14, MUTED))
        .x_labels(9)
        .y_labels(7)
        .x_desc(x.axis.label)
        .y_desc(y.axis.label)
        .x_label_formatter(&tick)
        .y_label_formatter(&tick)
        .draw()?;
    for line in &panel.lines {
        draw_line(&mut chart, line, x, y)?;
    }
    draw_marks(&mut chart, &panel.marks, x, y)?;
    if panel.lines.len() > 1 {
        draw_legend(area, &panel.lines)?;
    }
    Ok(())
}

fn draw_line(chart: &mut Chart<'_, '_>, line: &Line, x: Scale, y: Scale) -> Result<()> {
    let colour = colour(line.hue);
    for piece in line.points.split(|it| !(it.0 + it.1).is_finite()) {
        let points = Vec::from_iter(piece.iter().map(|it| (x.clamp(it.0), y.clamp(it.1))));
        let (Some(first), Some(last)) = (points.first(), points.last()) else {
            continue;
        };
        if line.stroke == Stroke::Filled {
            let outline = [&points[..], &[(last.0, y.low), (first.0, y.low)]].concat();
            chart.draw_series([Polygon::new(outline, colour.mix(0.12))])?;
        }
        if matches!(line.stroke, Stroke::Dots | Stroke::JoinedDots) || points.len() == 1 {
            chart.draw_series(points.iter().map(|&it| Circle::new(it, 3, colour.filled())))?;
        }
        if line.stroke != Stroke::Dots {
            chart.draw_series([PathElement::new(points, colour.stroke_width(2))])?;
        }
    }
    Ok(())
}

/// Labels go above the plot and step down from left to right, so that no line crosses one.
fn draw_marks(chart: &mut Chart<'_, '_>, marks: &[Mark], x: Scale, y: Scale) -> Result<()> {
    let rows = label_rows(marks);
    let shown = marks.iter().filter(|it| x.clamp(it.x) == it.x);
    for (index, mark) in (0..).zip(shown) {
        let colour = if mark.injected { FAULT } else { MUTED };
        let top = || EmptyElement::at((mark.x, y.high));
        if rows == 0 {
            chart.draw_series([top() + PathElement::new([(0, -6), (0, 0)], colour)])?;
            continue;
        }
        let height = -((ROW_HEIGHT * (rows - index)) as i32);
        let ends = [(mark.x, y.low), (mark.x, y.high)];
        chart.draw_series([PathElement::new(ends, colour.mix(0.45))])?;
        chart.draw_series([top() + PathElement::new([(0, height), (0, 0)], colour.mix(0.45))])?;
        let (side, offset) = match x.share(mark.x) < 0.85 {
            true => (HPos::Left, 4),
            false => (HPos::Right, -4),
        };
        let style = font(14, colour).pos(Pos::new(side, VPos::Top));
        chart.draw_series([top() + Text::new(mark.label.clone(), (offset, height), style)])?;
    }
    Ok(())
}

fn label_rows(marks: &[Mark]) -> u32 {
    match marks.len() {
        0..=MOST_LABELS => marks.len() as u32,
        _ => 0,
    }
}

/// Above the plot and to the right, where it hides nothing.
fn draw_legend(area: &Area<'_>, lines: &[Line]) -> Result<()> {
    let mut left = area.dim_in_pixel().0 as i32 - 14;
    for line in lines.iter().rev() {
        left -= 26 + 6 * line.name.chars().count() as i32;
        area.draw(&Circle::new((left, 16), 4, colour(line.hue).filled()))?;
        area.draw_text(&line.name, &font(14, MUTED), (left + 8, 11))?;
    }
    Ok(())
}

fn colour(hue: Hue) -> RGBColor {
    match hue {
        Hue::Orange => RGBColor(0xd9, 0x6c, 0x1e),
        Hue::Teal => RGBColor(0x0b, 0x84, 0x8a),
        Hue::Violet => RGBColor(0x6d, 0x4f, 0xc2),
        Hue::Grey => RGBColor(0x9a, 0xa5, 0xb1),
    }
}

fn font(size: u32, colour: RGBColor) -> TextStyle<'static> {
    (FONT, size).into_font().color(&colour)
}

fn bold(size: u32) -> TextStyle<'static> {
    (FONT, size, FontStyle::Bold).into_font().color(&INK)
}

fn tick(value: &f64) -> String {
    match *value >= 1000.0 {
        true => grouped(value.round() as u64),
        // Adding zero turns -0 into 0.
        false => ((value * 1e6).round() / 1e6 + 0.0).to_string(),
    }
}

/// An axis with its range. One type for both kinds spares a chart type for each pair of them.
#[derive(Clone, Copy, Debug)]
struct Scale {
    axis: Axis,
    low: f64,
    high: f64,
}

impl Scale {
    /// It reaches `headroom` times the largest value.
    fn fit(axis: Axis, values: impl Iterator<Item = f64>, headroom: f64) -> Self {
        let values = values.filter(|&it| it.is_finite() && (it > 0.0 || !axis.logarithmic));
        let ends = values.map(|it| (it, it));
        let ends = ends.reduce(|all, it| (all.0.min(it.0), all.1.max(it.1)));
        let (least, most) = ends.unwrap_or((1.0, 1.0));
        let (low, high) = match axis.logarithmic {
            true => (
                10_f64.powf(least.log10().floor()),
                10_f64.powf((most * headroom).log10().ceil()),
            ),
            false => (least.min(0.0), most * headroom),
        };
        let high = Some(axis.limit.unwrap_or(high)).filter(|&high| high > low);
        let high = high.unwrap_or(low.abs() * 10.0 + 1.0);
        Self { axis, low, high }
    }

    fn clamp(self, value: f64) -> f64 {
        value.clamp(self.low, self.high)
    }

    /// How far along the axis `value` lies, from 0 to 1.
    fn share(self, value: f64) -> f64 {
        match self.axis.logarithmic {
            true => (value / self.low).ln() / (self.high / self.low).ln(),
            false => (value - self.low) / (self.high - self.low),
        }
    }
}

impl Ranged for Scale {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        from + (f64::from(to - from) * self.share(*value)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if !self.axis.logarithmic {
            return RangedCoordf64::from(self.range()).key_points(hint);
        }
        let decades = std::iter::successors(Some(self.low), |it| Some(it * 10.0));
        decades.take_while(|&it| it < self.high * 1.01).collect()
    }

    fn range(&self) -> Range<f64> {
        self.low..self.high
    }
}

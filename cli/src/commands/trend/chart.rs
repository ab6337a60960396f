//! One figure against the labels, as SVG.

use std::error::Error;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use ringperf_engine::printable;

use super::history::{History, Series};
use crate::commands::plot::drawing::{canvas, colour, frame, grid, scale_for};
use crate::gate::figures::Figure;

pub const STYLE: &str =
    ".legend span{display:inline-block}.legend .absent{border-top:13px solid #9a6700;opacity:.25}";
pub const LEGEND: &str = "<p class=\"legend\"><span><i style=\"color:#0072b2\"></i>each result</span> \
<span><i class=\"band\" style=\"color:#0072b2\"></i>the interval of its runs</span> \
<span><i style=\"color:#3c3c3c\"></i>level</span> <span><i style=\"color:#cf222e\"></i>step for the worse</span> \
<span><i style=\"color:#1a7f37\"></i>for the better</span> <span><i class=\"outage\"></i>failed</span> \
<span><i class=\"absent\"></i>missing</span></p>\n";

const LEVEL: RGBColor = RGBColor(60, 60, 60);
const WORSE: RGBColor = RGBColor(207, 34, 46);
const BETTER: RGBColor = RGBColor(26, 127, 55);
const MISSING: RGBColor = RGBColor(154, 103, 0);
/// A longer history is drawn in this many columns, each with the range of its results.
const COLUMNS: usize = 250;
/// The labels of more steps would cover each other.
const MAX_NAMED_STEPS: usize = 4;

/// Some results in a row.
struct Column {
    place: f64,
    value: f64,
    low: f64,
    high: f64,
}

/// A hash is known by its start, and a path by its end.
fn short(label: &str) -> String {
    const LENGTH: usize = 10;
    let letters: Vec<char> = printable(label.strip_suffix(".json").unwrap_or(label)).chars().collect();
    match letters.len().checked_sub(LENGTH + 1) {
        None => letters.iter().collect(),
        Some(_) if letters.iter().all(char::is_ascii_hexdigit) => letters[..7].iter().collect(),
        Some(extra) => ['…'].iter().chain(&letters[extra + 2..]).collect(),
    }
}

/// The line breaks where results lack the figure.
fn stretches(series: &Series, width: usize, scale: f64) -> Vec<Vec<Column>> {
    let column = |points: &[(usize, Figure)]| {
        let ranges = points.iter().map(|(_, figure)| figure.interval.unwrap_or((figure.value, figure.value)));
        Column {
            place: (points[0].0 + points[points.len() - 1].0) as f64 / 2.0,
            value: points.iter().map(|(_, figure)| figure.value).sum::<f64>() / points.len() as f64 / scale,
            low: ranges.clone().map(|range| range.0).fold(f64::INFINITY, f64::min) / scale,
            high: ranges.map(|range| range.1).fold(0.0, f64::max) / scale,
        }
    };
    let unbroken = series.points.chunk_by(|first, second| second.0 - first.0 <= width);
    unbroken.map(|points| points.chunks(width).map(column).collect()).collect()
}

pub fn draw(history: &History, series: &Series) -> Result<String, Box<dyn Error>> {
    let count = history.labels.len();
    let top = series.points.iter().map(|(_, figure)| figure.value).fold(0.0, f64::max);
    let is_rate = series.metric.higher_is_better();
    let (scale, prefix) = if is_rate { scale_for(top) } else { (1.0, "") };
    let unit = series.metric.unit().symbol();
    let stretches = stretches(series, count.div_ceil(COLUMNS), scale);
    let lowest = stretches.iter().flatten().map(|column| column.low).fold(f64::INFINITY, f64::min);
    let highest = stretches.iter().flatten().map(|column| column.high).fold(0.0, f64::max);
    // A steady figure must look steady, so the axis spans a fair share of it.
    let span = if highest > 1e-9 { (highest - lowest).max(highest * 0.2) } else { 1.0 };
    let bottom = (lowest.midpoint(highest) - span * 0.6).max(0.0);
    let ceiling = bottom + span * 1.4;
    let (red, green, blue) = colour(0);
    let ink = RGBColor(red, green, blue);

    let mut svg = String::new();
    {
        let area = canvas(&mut svg);
        let mut chart =
            frame(&area).margin_right(40).build_cartesian_2d(-0.5..count as f64 - 0.5, bottom..ceiling)?;
        let label = |place: &f64| match history.labels.get(place.round() as usize) {
            Some(label) if (place - place.round()).abs() < 1e-6 => short(label),
            _ => String::new(),
        };
        grid(&mut chart.configure_mesh(), "", format!("{prefix}{unit}"))
            .x_labels(5)
            .x_label_formatter(&label)
            .draw()?;

        let gaps = history.gaps.iter().filter(|gap| {
            gap.test == series.test && gap.figure.as_ref().is_none_or(|figure| *figure == series.figure)
        });
        chart.draw_series(gaps.map(|gap| {
            let start = gap.places.start as f64 - 0.5;
            let width = (gap.places.len() as f64).max(count as f64 / COLUMNS as f64);
            let shade = if gap.fault.is_some() { WORSE } else { MISSING };
            Rectangle::new([(start, bottom), (start + width, ceiling)], shade.mix(0.25).filled())
        }))?;
        for columns in &stretches {
            let highs = columns.iter().map(|column| (column.place, column.high));
            let lows = columns.iter().rev().map(|column| (column.place, column.low));
            chart.draw_series([Polygon::new(highs.chain(lows).collect::<Vec<_>>(), ink.mix(0.25))])?;
            let dots = if count <= 120 || columns.len() == 1 { 2 } else { 0 };
            let values = columns.iter().map(|column| (column.place, column.value));
            chart.draw_series(LineSeries::new(values, ink.filled()).point_size(dots))?;
        }
        chart.draw_series(series.levels.iter().map(|level| {
            let [first, last] =
                [level.places.start, level.places.end - 1].map(|index| series.points[index].0 as f64);
            PathElement::new(
                [(first - 0.5, level.value / scale), (last + 0.5, level.value / scale)],
                LEVEL.stroke_width(2),
            )
        }))?;
        for (index, step) in series.steps().enumerate() {
            let place = step.first_after as f64 - 0.5;
            let mark = if step.is_worse() { WORSE } else { BETTER };
            chart
                .draw_series([PathElement::new([(place, bottom), (place, ceiling)], mark.stroke_width(2))])?;
            if series.levels.len() <= MAX_NAMED_STEPS + 1 {
                let change =
                    step.change().map_or(String::new(), |change| format!(" {:+.0}%", change.percent()));
                let is_late = place > count as f64 * 0.7;
                let anchor = Pos::new(if is_late { HPos::Right } else { HPos::Left }, VPos::Top);
                let style = ("sans-serif", 15).into_font().color(&mark).pos(anchor);
                let offset = (if is_late { -5 } else { 5 }, 14 * (index % 2) as i32);
                let name = Text::new(short(&history.labels[step.first_after]) + &change, offset, style);
                chart.draw_series([EmptyElement::at((place, ceiling)) + name])?;
            }
        }
        area.present()?;
    }
    Ok(svg)
}

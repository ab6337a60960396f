//! One figure over time, as SVG. No text from a result goes into it.

use plotters::chart::MeshStyle;
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::results::{Point, Way};

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [(u8, u8, u8); 7] = [
    (0, 114, 178),
    (213, 94, 0),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
    (60, 60, 60),
];
/// More points than this add to the page's size, and not to the picture.
const MAX_POINTS: usize = 1500;

pub struct Chart {
    pub title: &'static str,
    unit: &'static str,
    of_interval: fn(&Point) -> Option<f64>,
    of_whole: fn(&Way) -> Option<f64>,
}

pub struct Drawn {
    pub svg: String,
    pub has_totals: bool,
}

pub const CHARTS: [Chart; 5] = [
    Chart {
        title: "Throughput",
        unit: "bit/s",
        of_interval: |point| Some(point.rate),
        of_whole: |way| way.rate,
    },
    Chart { title: "Loss", unit: "%", of_interval: |point| point.loss, of_whole: |way| way.loss },
    Chart { title: "Jitter", unit: "ms", of_interval: |point| point.jitter, of_whole: |way| way.jitter },
    Chart { title: "RTT", unit: "ms", of_interval: |point| point.rtt, of_whole: |_| None },
    Chart {
        title: "Retransmits",
        unit: "segments in the interval",
        of_interval: |point| point.retransmits,
        of_whole: |_| None,
    },
];

pub fn colour(index: usize) -> (u8, u8, u8) {
    COLOURS[index % COLOURS.len()]
}

/// The divisor and the prefix of an axis that reaches `top`.
pub fn scale_for(top: f64) -> (f64, &'static str) {
    [(1e9, "G"), (1e6, "M"), (1e3, "K")].into_iter().find(|&(scale, _)| top >= scale).unwrap_or((1.0, ""))
}

pub fn canvas(svg: &mut String) -> DrawingArea<SVGBackend<'_>, Shift> {
    SVGBackend::with_string(svg, (600, 260)).into_drawing_area()
}

pub fn frame<'a, B: DrawingBackend>(area: &'a DrawingArea<B, Shift>) -> ChartBuilder<'a, 'static, B> {
    let mut builder = ChartBuilder::on(area);
    builder.margin(8).x_label_area_size(40).y_label_area_size(64);
    builder
}

pub fn grid<'m, 'a, 'b, X: Ranged, Y: Ranged, B: DrawingBackend>(
    mesh: &'m mut MeshStyle<'a, 'b, X, Y, B>,
    across: &str,
    up: String,
) -> &'m mut MeshStyle<'a, 'b, X, Y, B> {
    mesh.x_desc(across).y_desc(up).label_style(("sans-serif", 15)).y_labels(6).max_light_lines(0);
    mesh.bold_line_style(RGBColor(225, 228, 232))
}

/// Keeps each stretch's lowest and highest point, so that a dip or a spike stays visible.
fn thin(points: Vec<(f64, f64)>) -> Vec<(f64, f64)> {
    if points.len() <= MAX_POINTS {
        return points;
    }
    let extremes = points.chunks(points.len().div_ceil(MAX_POINTS / 2)).flat_map(|stretch| {
        let by_value = |first: &&(f64, f64), second: &&(f64, f64)| first.1.total_cmp(&second.1);
        let mut pair: Vec<_> = [stretch.iter().min_by(by_value), stretch.iter().max_by(by_value)]
            .into_iter()
            .flatten()
            .copied()
            .collect();
        pair.sort_by(|first, second| first.0.total_cmp(&second.0));
        pair
    });
    extremes.collect()
}

impl Chart {
    /// A run's points, and whether they stand for its total.
    fn series(&self, way: &Way) -> (Vec<(f64, f64)>, bool) {
        let usual = way.intervals.first().map_or(0.0, |first| first.end - first.start);
        let whole_intervals = way.intervals.iter().filter(|point| point.end - point.start >= usual / 10.0);
        let mut points: Vec<_> =
            whole_intervals.filter_map(|point| Some((point.end, (self.of_interval)(point)?))).collect();
        // A single interval is a line from its start to its end, since one dot is easy to miss.
        if let (&[(_, value)], Some(first)) = (&points[..], way.intervals.first()) {
            points.insert(0, (first.start, value));
        }
        match (self.of_whole)(way).filter(|_| points.is_empty()) {
            Some(value) => (vec![(0.0, value), (way.seconds, value)], true),
            None => (thin(points), false),
        }
    }

    /// `None` if no run has the figure.
    pub fn draw(&self, ways: &[&Way]) -> Result<Option<Drawn>, Box<dyn std::error::Error>> {
        let series: Vec<_> = ways.iter().map(|way| self.series(way)).collect();
        let all = series.iter().flat_map(|(points, _)| points.iter().copied());
        let Some((end, top)) = all.reduce(|first, second| (first.0.max(second.0), first.1.max(second.1)))
        else {
            return Ok(None);
        };
        let (scale, prefix) = if self.unit == "bit/s" { scale_for(top) } else { (1.0, "") };
        let mut svg = String::new();
        {
            let area = canvas(&mut svg);
            let ranges = (0.0..end.max(1e-3) * 1.02, 0.0..if top > 1e-9 { top / scale * 1.1 } else { 1.0 });
            let mut chart = frame(&area).build_cartesian_2d(ranges.0, ranges.1)?;
            grid(&mut chart.configure_mesh(), "seconds", format!("{prefix}{}", self.unit)).draw()?;
            for (index, (points, is_total)) in series.iter().enumerate() {
                let (red, green, blue) = colour(index);
                let (style, points) = (
                    RGBColor(red, green, blue).stroke_width(2),
                    points.iter().map(|&(time, value)| (time, value / scale)),
                );
                if *is_total {
                    chart.draw_series(DashedLineSeries::new(points, 6, 4, style))?;
                } else {
                    let dots = if points.len() <= 60 { 3 } else { 0 };
                    chart.draw_series(LineSeries::new(points, style.filled()).point_size(dots))?;
                }
            }
            area.present()?;
        }
        Ok(Some(Drawn { svg, has_totals: series.iter().any(|(_, is_total)| *is_total) }))
    }
}

//! One figure over time, as SVG with its legend. No text from a result goes into it.

use std::error::Error;
use std::ops::Range;

use plotters::prelude::*;

use super::drawing::{canvas, colour, frame, grid, scale_for};
use crate::results::{DirectionSummary, Metric, Sample, Summary, Trace};

pub const STYLE: &str = ".legend span{margin-right:16px;white-space:nowrap}.legend i{margin-right:6px;height:0;border-top:2px solid}\
.legend .band{border-top-width:7px;opacity:.35}.legend .dashed{border-top-style:dashed}.legend .dotted{border-top-style:dotted}\
.legend .outage{border-top:13px solid #cf222e;opacity:.25}";

/// More points than this add to the page's size, and not to the picture.
const MAX_POINTS: usize = 1500;
const OUTAGE: RGBColor = RGBColor(207, 34, 46);
/// A shorter outage is drawn as wide as this share of the chart, or it would not be seen.
const NARROWEST_OUTAGE: f64 = 0.003;

/// One direction of one run.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub run: &'a Summary,
    pub place: usize,
}

/// A colour tells the runs apart, and a stroke tells a run's curves apart.
#[derive(Clone, Copy)]
enum Stroke {
    Solid,
    /// Wide and pale, so that a solid line on top of it hides neither.
    Band,
    Dashed,
    Dotted,
}

#[derive(Clone, Copy)]
enum Source {
    Intervals(Trace),
    /// The whole run's figure, where it has no such intervals.
    Total(Metric, Trace),
    IdleLatency,
}

struct Curve(&'static str, Stroke, Source);

pub struct Chart {
    pub title: &'static str,
    unit: &'static str,
    /// The later ones are drawn on top.
    curves: &'static [Curve],
}

pub const CHARTS: [Chart; 6] = [
    Chart {
        title: "Throughput",
        unit: "bit/s",
        curves: &[
            Curve("sent", Stroke::Band, Source::Intervals(Trace::Sent)),
            Curve("received", Stroke::Solid, Source::Intervals(Trace::Received)),
            Curve(
                "received, over the whole run",
                Stroke::Dashed,
                Source::Total(Metric::Rate, Trace::Received),
            ),
        ],
    },
    Chart {
        title: "Latency",
        unit: "round trip in ms",
        curves: &[
            Curve("longest", Stroke::Band, Source::Intervals(Trace::LatencyMax)),
            Curve("median", Stroke::Solid, Source::Intervals(Trace::LatencyMedian)),
            Curve(
                "median of the whole run",
                Stroke::Dashed,
                Source::Total(Metric::LatencyMedian, Trace::LatencyMedian),
            ),
            Curve("idle", Stroke::Dotted, Source::IdleLatency),
        ],
    },
    Chart {
        title: "Loss",
        unit: "%",
        curves: &[
            Curve("in each interval", Stroke::Solid, Source::Intervals(Trace::Loss)),
            Curve("over the whole run", Stroke::Dashed, Source::Total(Metric::Loss, Trace::Loss)),
        ],
    },
    Chart {
        title: "Jitter",
        unit: "ms",
        curves: &[
            Curve("in each interval", Stroke::Solid, Source::Intervals(Trace::Jitter)),
            Curve("at the run's end", Stroke::Dashed, Source::Total(Metric::Jitter, Trace::Jitter)),
        ],
    },
    Chart {
        title: "RTT",
        unit: "ms",
        curves: &[Curve("the TCP sender's estimate", Stroke::Solid, Source::Intervals(Trace::Rtt))],
    },
    Chart {
        title: "Retransmits",
        unit: "segments",
        curves: &[Curve("in each interval", Stroke::Solid, Source::Intervals(Trace::Retransmits))],
    },
];

/// Points that are joined by a line: seconds, and a value.
type Stretch = Vec<(f64, f64)>;

/// Keeps each stretch's lowest and highest point, so that a dip or a spike stays visible.
fn thin(points: Stretch) -> Stretch {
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

/// The line breaks where intervals lack the figure, as when no probe was answered.
fn stretches(samples: &[Sample]) -> Vec<Stretch> {
    let is_crowded = samples.len() > MAX_POINTS;
    let adjoin =
        |first: &Sample, second: &Sample| is_crowded || second.start() - first.end() < first.seconds() / 2.0;
    let points = |stretch: &[Sample]| match stretch {
        // One dot is easy to miss.
        [only] => vec![(only.start(), only.value), (only.end(), only.value)],
        _ => {
            thin(stretch.iter().map(|sample| (sample.start().midpoint(sample.end()), sample.value)).collect())
        }
    };
    samples.chunk_by(adjoin).map(points).collect()
}

impl<'a> Subject<'a> {
    pub fn direction(self) -> &'a DirectionSummary {
        &self.run.directions[self.place]
    }

    fn seconds(self) -> f64 {
        let direction = self.direction();
        let samples =
            [Trace::Sent, Trace::Received].into_iter().flat_map(|trace| direction.timeline.trace(trace));
        samples.map(Sample::end).fold(direction.seconds, f64::max)
    }

    fn curve(self, source: Source) -> Vec<Stretch> {
        let direction = self.direction();
        let level = match source {
            Source::Intervals(trace) => {
                return stretches(&direction.timeline.whole(trace, 0.1).collect::<Vec<_>>());
            }
            Source::Total(metric, trace) => {
                direction.value(metric).filter(|_| !direction.timeline.has(trace))
            }
            Source::IdleLatency => self.run.idle_latency.filter(|_| self.place == 0),
        };
        Vec::from_iter(
            level.filter(|level| level.is_finite()).map(|level| vec![(0.0, level), (self.seconds(), level)]),
        )
    }
}

/// The outages of all runs, with those that would touch in the picture as one.
fn shading(subjects: &[Subject<'_>], seconds: f64) -> Vec<Range<f64>> {
    let mut outages: Vec<_> =
        subjects.iter().flat_map(|subject| subject.direction().outages.clone()).collect();
    outages.sort_by(|first, second| first.start.total_cmp(&second.start));
    let mut shaded = Vec::<Range<f64>>::new();
    for outage in outages {
        let end = outage.end.max(outage.start + seconds * NARROWEST_OUTAGE);
        match shaded.last_mut() {
            Some(last) if last.end >= outage.start => last.end = last.end.max(end),
            _ => shaded.push(outage.start..end),
        }
    }
    shaded
}

/// In the colour of the run, where there is only one.
fn legend(entries: &[(&str, &str)], runs: usize) -> String {
    let (red, green, blue) = if runs == 1 { colour(0) } else { (60, 60, 60) };
    let entry = |(label, class): &(&str, &str)| {
        format!("<span><i class=\"{class}\" style=\"color:rgb({red},{green},{blue})\"></i>{label}</span> ")
    };
    format!("<p class=\"legend\">{}</p>\n", entries.iter().map(entry).collect::<String>())
}

impl Stroke {
    fn class(self) -> &'static str {
        match self {
            Self::Solid => "solid",
            Self::Band => "band",
            Self::Dashed => "dashed",
            Self::Dotted => "dotted",
        }
    }
}

impl Chart {
    /// `None` if no run has the figure.
    pub fn draw(&self, subjects: &[Subject<'_>]) -> Result<Option<String>, Box<dyn Error>> {
        let mut lines = Vec::new();
        let mut entries = Vec::new();
        for &Curve(label, stroke, source) in self.curves {
            let before = lines.len();
            for (index, subject) in subjects.iter().enumerate() {
                lines.extend(subject.curve(source).into_iter().map(|points| (index, stroke, points)));
            }
            entries.extend((lines.len() > before).then_some((label, stroke.class())));
        }
        let Some(top) = lines.iter().flat_map(|(.., points)| points).map(|point| point.1).reduce(f64::max)
        else {
            return Ok(None);
        };
        // All charts span the same time, so that they can be read against each other.
        let seconds = subjects.iter().map(|subject| subject.seconds()).fold(1e-3, f64::max) * 1.02;
        let outages = shading(subjects, seconds);
        entries.extend((!outages.is_empty()).then_some(("outage", "outage")));
        let (scale, prefix) = if self.unit == "bit/s" { scale_for(top) } else { (1.0, "") };
        let height = if top > 1e-9 { top / scale * 1.1 } else { 1.0 };
        let mut svg = String::new();
        {
            let area = canvas(&mut svg);
            let mut chart = frame(&area).build_cartesian_2d(0.0..seconds, 0.0..height)?;
            grid(&mut chart.configure_mesh(), "seconds", format!("{prefix}{}", self.unit)).draw()?;
            let shade = |outage: Range<f64>| {
                Rectangle::new([(outage.start, 0.0), (outage.end, height)], OUTAGE.mix(0.18).filled())
            };
            chart.draw_series(outages.into_iter().map(shade))?;
            for (index, stroke, points) in lines {
                let (red, green, blue) = colour(index);
                let ink = RGBColor(red, green, blue);
                let dots = if points.len() <= 60 { 2 } else { 0 };
                let points = points.into_iter().map(|(time, value)| (time, value / scale));
                match stroke {
                    Stroke::Solid => chart
                        .draw_series(LineSeries::new(points, ink.stroke_width(2).filled()).point_size(dots)),
                    Stroke::Band => chart.draw_series(LineSeries::new(points, ink.mix(0.35).stroke_width(7))),
                    Stroke::Dashed => {
                        chart.draw_series(DashedLineSeries::new(points, 6, 4, ink.stroke_width(2)))
                    }
                    Stroke::Dotted => {
                        chart.draw_series(DashedLineSeries::new(points, 2, 4, ink.stroke_width(2)))
                    }
                }?;
            }
            area.present()?;
        }
        Ok(Some(legend(&entries, subjects.len()) + &svg))
    }
}

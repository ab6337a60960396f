//! The rate and the round trip through the check's phases, as SVG. No text from outside goes into it.

use std::error::Error;
use std::time::Duration;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::commands::plot::drawing::{colour, frame, grid, scale_for};
use crate::gate::check::history::{History, Seen};
use crate::gate::check::item::millis;
use crate::gate::check::trial::{Slice, Step, mean};
use crate::results::check::Way;

const SIZE: (u32, u32) = (900, 200);
/// The colour of the round trip. The directions have the first two.
pub const ROUND_TRIP_INK: usize = 2;
const SHADE: RGBColor = RGBColor(243, 245, 247);
const RULE: RGBColor = RGBColor(90, 90, 90);

const PHASES: [(&str, Step, Way); 6] = [
    ("idle", Step::Idle, Way::Forward),
    ("TCP up", Step::Tcp, Way::Forward),
    ("TCP down", Step::Tcp, Way::Reverse),
    ("TCP both", Step::TcpBoth, Way::Forward),
    ("UDP up", Step::Flood, Way::Forward),
    ("UDP down", Step::Flood, Way::Reverse),
];

/// One trial, laid end to end with the others.
struct Phase<'a> {
    name: &'static str,
    seen: Seen<'a>,
    start: Duration,
}

/// A colour, and points of seconds and a value.
type Line = (usize, Vec<(f64, f64)>);

fn phases(history: &History) -> Vec<Phase<'_>> {
    let mut phases = Vec::new();
    let mut start = Duration::ZERO;
    for (name, step, way) in PHASES {
        if let Some(seen) = history.last(step, way) {
            phases.push(Phase { name, seen, start });
            start += seen.trial.time;
        }
    }
    phases
}

impl Phase<'_> {
    /// Of the middle of the slice that starts so long into the phase.
    fn time_of(&self, start: Duration) -> f64 {
        (self.start + start + self.seen.trial.slice() / 2).as_secs_f64()
    }

    fn rates(&self, way: Way) -> Option<Line> {
        let Seen { trial, observation, .. } = self.seen;
        let slices = observation.leg(way)?.slices.iter().filter(|slice| slice.end <= trial.time);
        // TCP hands over at once what waited behind a loss, which would seem faster than the link.
        let around = if trial.is_tcp() { trial.slice() * 3 } else { Duration::ZERO };
        let point = |slice: &Slice| {
            let rates = observation
                .leg(way)?
                .rates_within(slice.start.saturating_sub(around), trial.time.min(slice.end + around));
            Some((self.time_of(slice.start), mean(&rates).0 as f64))
        };
        Some((way as usize, slices.filter_map(point).collect()))
    }

    fn round_trips(&self) -> Line {
        let within =
            self.seen.observation.round_trips.iter().filter(|&&(start, _)| start < self.seen.trial.time);
        (ROUND_TRIP_INK, within.map(|&(start, time)| (self.time_of(start), millis(time))).collect())
    }
}

/// `rule` is drawn as a dashed line.
fn draw(
    phases: &[Phase<'_>],
    lines: Vec<Line>,
    rule: Option<f64>,
    unit: &str,
) -> Result<String, Box<dyn Error>> {
    let seconds = phases.last().map_or(1.0, |last| (last.start + last.seen.trial.time).as_secs_f64());
    let top =
        lines.iter().flat_map(|(_, points)| points).map(|point| point.1).chain(rule).fold(1e-3, f64::max);
    let (scale, prefix) = if unit == "bit/s" { scale_for(top) } else { (1.0, "") };
    // With room for the phases' names.
    let height = top / scale * 1.2;
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut chart = frame(&area).margin_right(20).build_cartesian_2d(0.0..seconds, 0.0..height)?;
        let span = |phase: &Phase<'_>| {
            (phase.start.as_secs_f64(), (phase.start + phase.seen.trial.time).as_secs_f64())
        };
        let shade = |(from, to)| Rectangle::new([(from, 0.0), (to, height)], SHADE.filled());
        chart.draw_series(phases.iter().skip(1).step_by(2).map(span).map(shade))?;
        grid(&mut chart.configure_mesh(), "seconds of traffic", format!("{prefix}{unit}"))
            .disable_x_mesh()
            .draw()?;
        let style = TextStyle::from(("sans-serif", 16)).pos(Pos::new(HPos::Center, VPos::Top));
        let name = |phase: &Phase<'_>| {
            let (from, to) = span(phase);
            Text::new(phase.name, (from.midpoint(to), height * 0.97), style.clone())
        };
        chart.draw_series(phases.iter().map(name))?;
        if let Some(level) = rule {
            let ends = [(0.0, level / scale), (seconds, level / scale)];
            chart.draw_series(DashedLineSeries::new(ends, 6, 4, RULE.stroke_width(1)))?;
        }
        for (ink, points) in lines {
            let (red, green, blue) = colour(ink);
            let points = points.into_iter().map(|(time, value)| (time, value / scale));
            chart.draw_series(LineSeries::new(points, RGBColor(red, green, blue).stroke_width(2)))?;
        }
        area.present()?;
    }
    Ok(svg)
}

pub fn rate(history: &History) -> Result<String, Box<dyn Error>> {
    let phases = phases(history);
    let lines = phases.iter().flat_map(|phase| Way::BOTH.map(|way| phase.rates(way))).flatten().collect();
    draw(&phases, lines, history.terms.rate.map(|rate| rate.0 as f64), "bit/s")
}

pub fn latency(history: &History) -> Result<String, Box<dyn Error>> {
    let phases = phases(history);
    draw(&phases, phases.iter().map(Phase::round_trips).collect(), history.round_trip().map(millis), "ms")
}

//! What `--find-rate` found, against the frame size and beside the link's limit.

use std::error::Error;

use plotters::prelude::*;

use super::drawing::{canvas, colour, frame, grid, scale_for, swatch};
use crate::commands::output::escape_markup;
use crate::report::{push_line, short_rate};
use crate::results::{FoundRate, Metric, Summary};

/// The preamble, and the gap between frames.
const BETWEEN_FRAMES: f64 = 20.0;

/// The rates that one file has for one allowed loss, the smallest frames first.
pub struct Search {
    file: String,
    max_loss: String,
    rates: Vec<FoundRate>,
}

/// A figure to draw: what was found, and what a link of some rate allows frames of some size.
struct Figure {
    title: &'static str,
    unit: &'static str,
    found: fn(&FoundRate) -> f64,
    limit: fn(f64, f64) -> f64,
}

const FIGURES: [Figure; 2] = [
    Figure {
        title: "Rate on the wire",
        unit: "bit/s",
        found: |found| found.wire_rate,
        limit: |link, _| link,
    },
    Figure {
        title: "Frames a second",
        unit: "frames/s",
        found: |found| found.packets_per_second,
        limit: |link, size| link / 8.0 / (size + BETWEEN_FRAMES),
    },
];

pub fn searches(file: &str, runs: &[Summary]) -> Vec<Search> {
    let mut searches = Vec::<Search>::new();
    for (found, max_loss) in
        runs.iter().filter_map(|run| Some((**run.found.as_ref()?, run.setup.get("allowed loss"))))
    {
        match searches.iter_mut().find(|search| search.max_loss == max_loss) {
            Some(search) => search.rates.push(found),
            None => {
                searches.push(Search { file: file.into(), max_loss: max_loss.into(), rates: vec![found] })
            }
        }
    }
    let by_size = |first: &FoundRate, second: &FoundRate| first.frame_bytes.total_cmp(&second.frame_bytes);
    searches.iter_mut().for_each(|search| search.rates.sort_by(by_size));
    searches
}

impl Figure {
    /// The sizes are evenly spaced, since most of those that people try are small.
    fn draw(&self, searches: &[Search], sizes: &[f64], link: f64) -> Result<String, Box<dyn Error>> {
        let top = (self.limit)(link, sizes[0]).max(1.0);
        let ((scale, prefix), mut svg) = (scale_for(top), String::new());
        let area = canvas(&mut svg);
        let across = -0.5..sizes.len() as f64 - 0.5;
        let mut chart = frame(&area).build_cartesian_2d(across, 0.0..top / scale * 1.1)?;
        let label = |place: &f64| {
            let size = sizes.get(place.round() as usize).filter(|_| (place - place.round()).abs() < 1e-6);
            size.map_or(String::new(), |size| format!("{size:.0}"))
        };
        grid(&mut chart.configure_mesh(), "frame size in bytes", format!("{prefix}{}", self.unit))
            .x_labels(sizes.len() + 1)
            .x_label_formatter(&label)
            .draw()?;
        let place = |size: f64| sizes.partition_point(|&other| other < size) as f64;
        // A single size gets a line too.
        let limits = sizes.iter().flat_map(|&size| {
            let reach: &[f64] = if sizes.len() == 1 { &[-0.4, 0.4] } else { &[0.0] };
            reach.iter().map(move |offset| (place(size) + offset, (self.limit)(link, size) / scale))
        });
        let limits: Vec<_> = limits.collect();
        chart.draw_series(DashedLineSeries::new(limits, 6, 4, RGBColor(130, 130, 130).stroke_width(2)))?;
        for (index, search) in searches.iter().enumerate() {
            let (red, green, blue) = colour(index);
            let points =
                search.rates.iter().map(|found| (place(found.frame_bytes), (self.found)(found) / scale));
            let style = RGBColor(red, green, blue).stroke_width(2).filled();
            chart.draw_series(LineSeries::new(points, style).point_size(3))?;
        }
        area.present()?;
        drop((chart, area));
        Ok(svg)
    }
}

fn table(searches: &[Search], out: &mut String) {
    push_line!(
        out,
        "<table><tr><th>Search<th>Allowed loss<th>Frame<th>Frames/s<th>On the wire<th>Round trip"
    );
    for (index, search) in searches.iter().enumerate() {
        let [file, max_loss] = [&search.file, &search.max_loss].map(|text| escape_markup(text));
        for found in &search.rates {
            push_line!(
                out,
                "<tr><td>{}{file}<td>{max_loss}<td>{:.0}<td>{:.0}<td>{}<td>{}",
                swatch(index),
                found.frame_bytes,
                found.packets_per_second,
                short_rate(found.wire_rate),
                found.round_trip.map_or("-".to_owned(), |time| Metric::LatencyMedian.show(time))
            );
        }
    }
    push_line!(out, "</table>");
}

/// Empty without a search.
pub fn section(searches: &[Search]) -> Result<String, Box<dyn Error>> {
    let all = || searches.iter().flat_map(|search| &search.rates);
    let Some(highest) = all().map(|found| found.wire_rate).reduce(f64::max) else { return Ok(String::new()) };
    // A virtual card can carry more than the speed that it claims.
    let card =
        all().filter_map(|found| found.link_rate).reduce(f64::max).filter(|&card| card * 1.02 >= highest);
    let (link, source) =
        card.map_or((highest, "the highest rate found"), |card| (card, "the speed of the card"));
    let mut sizes: Vec<f64> = all().map(|found| found.frame_bytes).collect();
    sizes.sort_by(f64::total_cmp);
    sizes.dedup();
    let mut out = String::new();
    table(searches, &mut out);
    push_line!(out, "<main>");
    for figure in &FIGURES {
        push_line!(
            out,
            "<section><h2>{}</h2>\n{}<p>The dashed line is the limit of a link of {}, {source}.</p></section>",
            figure.title,
            figure.draw(searches, &sizes, link)?,
            short_rate(link)
        );
    }
    push_line!(out, "</main>");
    Ok(out)
}

//! `plot`: one self-contained page of charts, with the runs overlaid, and heat maps of meshes.

mod chart;
mod frame_sizes;
mod heat_map;

use std::path::PathBuf;

use clap::{Arg, ArgMatches, Command, value_parser};
use ringperf_engine::printable;

use super::escape_markup;
use crate::failure::{Failure, Status};
use crate::gate::{self, Metric};
use crate::report::push_line;
use crate::results::{self, Results, Run, Way};
use crate::{Dialect, console};
use chart::{CHARTS, colour};

const STYLE: &str = "body{font:15px/1.4 system-ui,sans-serif;color:#1f2328;background:#fff;max-width:1240px;margin:24px auto;padding:0 16px}\
h1{font-size:22px}h2{font-size:16px;margin:0}p{color:#59636e;margin:2px 0}table{border-collapse:collapse;margin-bottom:24px}\
th,td{padding:4px 12px;border-bottom:1px solid #d1d9e0;text-align:right}th:nth-child(-n+2),td:nth-child(-n+2){text-align:left}\
i{display:inline-block;width:20px;height:4px;margin-right:8px;vertical-align:middle}svg{width:100%;height:auto}\
main{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(480px,100%),1fr));gap:16px 32px}";

/// One direction of one run.
struct Line<'a> {
    name: String,
    run: &'a Run,
    way: &'a Way,
}

pub fn command() -> Command {
    Command::new("plot")
        .about("Plot results over time, a search by frame size, or a mesh as a heat map, in one HTML page that works offline")
        .arg(
            Arg::new("FILE")
                .required(true)
                .num_args(1..)
                .value_parser(value_parser!(PathBuf))
                .help("Files from --save or iperf3 -J, of up to 4 GiB each"),
        )
        .arg(
            Arg::new("output")
                .short('o')
                .long("output")
                .value_name("FILE")
                .default_value("report.html")
                .value_parser(value_parser!(PathBuf))
                .help("The HTML file to write"),
        )
}

pub fn run(matches: &ArgMatches, dialect: Dialect) -> Result<Status, Failure> {
    let paths: Vec<&PathBuf> = matches.get_many("FILE").into_iter().flatten().collect();
    let output = super::check_output(
        &matches.get_one::<PathBuf>("output").cloned().unwrap_or_default(),
        paths.iter().copied(),
    )?;
    let files = paths.iter().map(|path| results::read(path)).collect::<Result<Vec<_>, _>>()?;
    let (mut lines, mut maps, mut searches) = (Vec::new(), String::new(), Vec::new());
    for (path, Results { runs, mesh, warnings }) in paths.iter().zip(&files) {
        maps.extend(mesh.iter().map(|mesh| heat_map::section(&path.display().to_string(), mesh)));
        let garbled = runs.iter().flat_map(|run| &run.title).any(|title| title.contains('\u{fffd}')).then(|| {
            format!(
                "a title in '{}' is in a legacy code page, so some of its letters are missing; convert the file to UTF-8",
                path.display()
            )
        });
        warnings.iter().chain(&garbled).for_each(|warning| {
            console::complain(&format!("{}: warning: {}", dialect.program(), printable(warning)))
        });
        searches.extend(frame_sizes::searches(&path.display().to_string(), runs));
        for (run, number) in runs.iter().zip(1..).filter(|(run, _)| run.found.is_none()) {
            let title = run.title.as_ref().map_or(String::new(), |title| format!(": {title}"));
            let number = if runs.len() > 1 { format!(", run {number}") } else { String::new() };
            for (second, which) in gate::directions(std::slice::from_ref(run)) {
                lines.extend(run.way(second).map(|way| Line {
                    name: format!("{}{number}{which}{title}", path.display()),
                    run,
                    way,
                }));
            }
        }
    }
    let charts = if lines.is_empty() { String::new() } else { charts(&lines)? };
    let searches = frame_sizes::section(&searches).map_err(cannot_draw)?;
    output.write(&page(&(maps + &searches + &charts))).map(|()| Status::Success)
}

fn cannot_draw(cause: Box<dyn std::error::Error>) -> Failure {
    Failure::other(format_args!("cannot draw a chart: {cause}"))
}

/// The mark of a line's colour, in a table.
fn swatch(index: usize) -> String {
    let (red, green, blue) = colour(index);
    format!("<i style=\"background:rgb({red},{green},{blue})\"></i>")
}

fn table(lines: &[Line<'_>], out: &mut String) {
    let is_measured =
        |metric: &Metric| lines.iter().any(|line| metric.of(line.run, line.way.second).is_some());
    let special: Vec<Metric> = Metric::SPECIAL.into_iter().filter(is_measured).collect();
    let headings: String = special.iter().flat_map(|metric| ["<th>", metric.name()]).collect();
    push_line!(
        out,
        "<table><tr><th>Run<th>Test<th>Received<th>Loss<th>Jitter<th>Retransmits<th>Latency p99{headings}"
    );
    for (index, line) in lines.iter().enumerate() {
        let [protocol, direction, streams, peer] =
            ["protocol", "direction", "streams", "peer"].map(|name| line.run.setup.get(name));
        let unusual = [("test type", "throughput"), ("mix", "none")]
            .map(|(name, usual)| Some(line.run.setup.get(name)).filter(|&value| value != usual));
        let unusual: String = unusual.into_iter().flatten().flat_map(|value| [", ", value]).collect();
        let test = escape_markup(&format!("{protocol} {direction}{unusual}, {streams} stream(s), {peer}"));
        let figures = Metric::USUAL.iter().chain(&special).map(|metric| {
            metric.of(line.run, line.way.second).map_or("-".to_owned(), |value| metric.show(value))
        });
        push_line!(
            out,
            "<tr><td>{}{}<td>{test}<td>{}",
            swatch(index),
            escape_markup(&line.name),
            figures.collect::<Vec<_>>().join("<td>")
        );
    }
    push_line!(out, "</table>");
}

fn page(body: &str) -> String {
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>ringperf results</title><style>{STYLE}{}</style></head><body>\n<h1>ringperf results</h1>\n\
         {body}</body></html>\n",
        heat_map::STYLE
    )
}

fn charts(lines: &[Line<'_>]) -> Result<String, Failure> {
    let mut out = String::new();
    table(lines, &mut out);
    let ways: Vec<&Way> = lines.iter().map(|line| line.way).collect();
    let (mut missing, mut sections) = (Vec::new(), String::new());
    for chart in &CHARTS {
        match chart.draw(&ways).map_err(cannot_draw)? {
            Some(drawn) => {
                let note = if drawn.has_totals {
                    "<p>A dashed line is the result of the whole run, where the file has none for each interval.</p>"
                } else {
                    ""
                };
                push_line!(sections, "<section><h2>{}</h2>\n{}{note}</section>", chart.title, drawn.svg);
            }
            None => missing.push(chart.title),
        }
    }
    let missing = if missing.is_empty() {
        String::new()
    } else {
        format!("<p>Not measured in these runs: {}.</p>\n", missing.join(", "))
    };
    Ok(format!("{out}<main>\n{sections}</main>\n{missing}"))
}

//! `plot`: one self-contained page of charts, with the runs overlaid, and heat maps of meshes.

mod chart;
pub mod drawing;
mod frame_sizes;
mod heat_map;
mod verdicts;

use std::path::PathBuf;

use clap::{Arg, ArgMatches, Command, value_parser};
use ringperf_engine::printable;

use super::output::escape_markup;
use crate::failure::{Failure, Status};
use crate::report::push_line;
use crate::results::{self, Metric, Summary, Trace, Unit, directions};
use crate::{Dialect, console};
use chart::{CHARTS, Subject};
use drawing::swatch;

const STYLE: &str = "body{font:15px/1.4 system-ui,sans-serif;color:#1f2328;background:#fff;max-width:1240px;margin:24px auto;padding:0 16px}\
h1{font-size:22px}h2{font-size:16px;margin:0}p{color:#59636e;margin:2px 0}table{border-collapse:collapse;margin-bottom:24px}\
th,td{padding:4px 12px;border-bottom:1px solid #d1d9e0;text-align:right}th:nth-child(-n+2),td:nth-child(-n+2){text-align:left}\
.runs{overflow-x:auto}.runs td:nth-child(n+3){white-space:nowrap}\
i{display:inline-block;width:20px;height:4px;margin-right:8px;vertical-align:middle}svg{width:100%;height:auto}\
main{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(480px,100%),1fr));gap:16px 32px}";

/// One direction of one run.
struct Line<'a> {
    name: String,
    subject: Subject<'a>,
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
    let output = super::output::check_output(
        &matches.get_one::<PathBuf>("output").cloned().unwrap_or_default(),
        paths.iter().copied(),
    )?;
    let files = paths.iter().map(|path| results::read(path)).collect::<Result<Vec<_>, _>>()?;
    let mut lines = Vec::new();
    let mut headings = String::new();
    let mut searches = Vec::new();
    for (path, file) in paths.iter().zip(&files) {
        let name = path.display().to_string();
        if file.check.is_some() {
            return Err(Failure::other(format_args!(
                "'{name}' is of a check, which draws its own report; run it with -o"
            )));
        }
        let runs = &file.runs;
        if let Some(problem) = file.last_failure().filter(|_| !runs.iter().any(has_figures)) {
            return Err(Failure::other(format_args!("'{name}' {problem}")));
        }
        headings += &verdicts::section(&name, file);
        headings.extend(file.mesh.iter().map(heat_map::section));
        let garbled = runs.iter().flat_map(|run| &run.title).any(|title| title.contains('\u{fffd}')).then(|| {
            format!(
                "a title in '{}' is in a legacy code page, so some of its letters are missing; convert the file to UTF-8",
                path.display()
            )
        });
        let skipped = file
            .unreadable
            .iter()
            .map(|problem| format!("an earlier run in '{name}' was skipped: it {problem}"));
        for warning in file.warnings.iter().cloned().chain(skipped).chain(garbled) {
            console::complain(&format!("{}: warning: {}", dialect.program(), printable(&warning)));
        }
        searches.extend(frame_sizes::searches(&name, runs));
        for (run, number) in runs.iter().zip(1..).filter(|(run, _)| run.found.is_none() && has_figures(run)) {
            let title = run.title.as_ref().map_or(String::new(), |title| format!(": {title}"));
            let number = if runs.len() > 1 { format!(", run {number}") } else { String::new() };
            for &(place, which) in directions(&[run]) {
                lines.push(Line {
                    name: format!("{name}{number}{which}{title}"),
                    subject: Subject { run, place },
                });
            }
        }
    }
    let charts = if lines.is_empty() { String::new() } else { charts(&lines)? };
    let searches = frame_sizes::section(&searches).map_err(cannot_draw)?;
    output.write(&page("ringperf results", "", &(headings + &searches + &charts))).map(|()| Status::Success)
}

fn has_figures(run: &Summary) -> bool {
    let traces = [Trace::Sent, Trace::Received];
    run.has_totals()
        || run.directions.iter().any(|direction| traces.iter().any(|&trace| direction.timeline.has(trace)))
}

pub fn cannot_draw(cause: Box<dyn std::error::Error>) -> Failure {
    Failure::other(format_args!("cannot draw a chart: {cause}"))
}

fn heading(metric: Metric) -> String {
    match metric {
        Metric::Rate => "Received".to_owned(),
        Metric::Latency => "Latency p99".to_owned(),
        _ if metric.unit() == Unit::Micros => metric.name().to_owned(),
        _ => metric.name()[..1].to_uppercase() + &metric.name()[1..],
    }
}

fn table(lines: &[Line<'_>], out: &mut String) {
    // Every UDP test has the counts of odd datagrams, and few have any.
    let is_shown = |&metric: &Metric| {
        let mut values = lines.iter().filter_map(|line| line.subject.direction().value(metric));
        values.any(|value| value > 0.0 || metric.unit() != Unit::Datagrams)
    };
    let metrics: Vec<Metric> = Metric::reported().filter(is_shown).collect();
    let headings: String = metrics.iter().map(|&metric| format!("<th>{}", heading(metric))).collect();
    push_line!(out, "<div class=\"runs\"><table><tr><th>Run<th>Test<th>Started{headings}");
    for (index, Line { name, subject }) in lines.iter().enumerate() {
        let setup = &subject.run.setup;
        let [protocol, direction, streams, peer] =
            ["protocol", "direction", "streams", "peer"].map(|name| setup.get(name));
        let unusual = [("test type", "throughput"), ("mix", "none")]
            .map(|(name, usual)| Some(setup.get(name)).filter(|&value| value != usual));
        let unusual: String = unusual.into_iter().flatten().flat_map(|value| [", ", value]).collect();
        let test = escape_markup(&format!("{protocol} {direction}{unusual}, {streams} stream(s), {peer}"));
        let started = subject.run.started.map_or("-".to_owned(), verdicts::date);
        let figures = metrics.iter().map(|&metric| {
            let value = subject.direction().value(metric);
            format!("<td>{}", value.map_or("-".to_owned(), |value| metric.show(value)))
        });
        push_line!(
            out,
            "<tr><td>{}{}<td>{test}<td>{started}{}",
            swatch(index),
            escape_markup(name),
            figures.collect::<String>()
        );
    }
    push_line!(out, "</table></div>");
}

/// `style` adds to that of the tables, charts and verdicts.
pub fn page(title: &str, style: &str, body: &str) -> String {
    let title = escape_markup(title);
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>{title}</title><style>{STYLE}{}{}{}{style}</style></head><body>\n<h1>{title}</h1>\n\
         {body}</body></html>\n",
        verdicts::STYLE,
        chart::STYLE,
        heat_map::STYLE
    )
}

fn charts(lines: &[Line<'_>]) -> Result<String, Failure> {
    let mut out = String::new();
    table(lines, &mut out);
    let subjects: Vec<_> = lines.iter().map(|line| line.subject).collect();
    let (mut missing, mut sections) = (Vec::new(), String::new());
    for chart in &CHARTS {
        match chart.draw(&subjects).map_err(cannot_draw)? {
            Some(drawn) => push_line!(sections, "<section><h2>{}</h2>\n{drawn}</section>", chart.title),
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

//! A mesh as a table of coloured cells: a row for each sender, and a column for each receiver.

use crate::commands::output::escape_markup;
use crate::gate::pooling::overall;
use crate::report::push_line;
use crate::results::Metric;
use crate::results::mesh::{Cell, Grid, Mesh, Outcome};

pub const STYLE: &str = ".mesh{overflow-x:auto;margin-bottom:32px}.mesh table{margin:8px 0 20px}\
.mesh th,.mesh td{border:0;padding:0 6px;font-weight:400;white-space:nowrap;text-align:right}\
.mesh thead th{writing-mode:sideways-lr;text-align:left;padding:6px 0;vertical-align:middle}\
.mesh td{border:1px solid #fff;text-align:center;padding:8px;min-width:11ch;font-size:13px}.mesh .failed{background:#cf222e;color:#fff}\
.dense td{padding:0;min-width:9px;font-size:8px}.dense th{font-size:9px;line-height:10px}\
.scale{display:inline-block;width:160px;height:12px}.mesh h3{font-size:15px;margin:12px 0 0}.mesh ul{margin:8px 0}";

const MAX_HOSTS_WITH_FIGURES: usize = 12;
/// With more hosts, a cell stands for a block of pairs.
const MAX_ROWS: usize = 100;
/// Viridis, which reads in grey and for colour-blind readers. The worst is the darkest.
const COLOURS: [[f64; 3]; 5] =
    [[68.0, 1.0, 84.0], [59.0, 82.0, 139.0], [33.0, 145.0, 140.0], [94.0, 201.0, 98.0], [253.0, 231.0, 37.0]];

fn colour(goodness: f64) -> String {
    let place = goodness.clamp(0.0, 1.0) * (COLOURS.len() - 1) as f64;
    let (low, high) = (COLOURS[place.floor() as usize], COLOURS[place.ceil() as usize]);
    let [red, green, blue] =
        [0, 1, 2].map(|part| (low[part] + (high[part] - low[part]) * place.fract()) as u8);
    format!("#{red:02x}{green:02x}{blue:02x}")
}

pub fn section(mesh: &Mesh) -> String {
    let (grid, setup) = (Grid::of(mesh), mesh.setup());
    let [pattern, protocol, streams] = ["pattern", "protocol", "streams"].map(|name| setup.get(name));
    let test = format!("{} hosts, pattern {pattern}, {protocol}, {streams} stream(s)", grid.names.len());
    let mut out = format!("<section class=\"mesh\"><p>{}</p><ul>\n", escape_markup(&test));
    let lost =
        mesh.hosts.iter().filter_map(|host| Some(format!("host {} {}", host.name, host.error.as_ref()?)));
    let findings = lost.chain(mesh.outliers.iter().map(|found| found.text.clone()));
    findings.take(MAX_ROWS).for_each(|line| push_line!(out, "<li>{}", escape_markup(&line)));
    push_line!(out, "</ul>");
    let main = match mesh.main_metric() {
        Metric::Rate => (Metric::Rate, "Throughput"),
        metric => (metric, "Median round trip"),
    };
    let others = [
        (Metric::P99, "Round trip, 99th percentile"),
        (Metric::LatencyMedian, "Median latency under load"),
        (Metric::Loss, "Loss"),
        (Metric::Retransmits, "Retransmits"),
        (Metric::Damaged, "Damaged data"),
    ];
    for (metric, title) in [main].into_iter().chain(others) {
        map(&grid, metric, title, &mut out);
    }
    out + "</section>\n"
}

/// A pair, with its figure unless it failed.
type Shown<'a> = ([&'a str; 2], Option<f64>, &'a Cell<'a>);

fn map(grid: &Grid<'_>, metric: Metric, title: &str, out: &mut String) {
    let figures = || {
        grid.named_cells().map(|(ends, cell)| {
            let value = overall(metric, &cell.evidence(metric));
            (ends, value.filter(|value| value.is_finite() && cell.error.is_none()), cell)
        })
    };
    let top = figures().filter_map(|(_, value, _)| value).fold(0.0, f64::max);
    if top <= 0.0 && metric != Metric::Rate {
        return;
    }
    let goodness = |value: f64| {
        let share = if top > 0.0 { value / top } else { 0.0 };
        if metric == Metric::Rate { share } else { 1.0 - share }
    };
    let block = grid.names.len().div_ceil(MAX_ROWS).max(1);
    let side = grid.names.len().div_ceil(block);
    let mut worst: Vec<Option<Shown<'_>>> = vec![None; side * side];
    for (&(from, to), shown) in grid.cells.keys().zip(figures()) {
        let slot = &mut worst[from / block * side + to / block];
        if slot.is_none_or(|known| shown.1.map(goodness) < known.1.map(goodness)) {
            *slot = Some(shown);
        }
    }
    let stops = [0.0, 0.25, 0.5, 0.75, 1.0].map(|share| colour(goodness(share * top))).join(",");
    let blocks = if block > 1 {
        format!(" A cell shows the worst of {block} by {block} hosts.")
    } else {
        String::new()
    };
    push_line!(
        out,
        "<h3>{title}</h3><p>0 <span class=\"scale\" style=\"background:linear-gradient(90deg,{stops})\"></span> {}. \
         Rows send, and columns receive. Red has no result.{blocks}</p>",
        metric.show(top)
    );
    let has_figures = side <= MAX_HOSTS_WITH_FIGURES;
    let labels: Vec<String> = grid.names.iter().step_by(block).map(|name| escape_markup(name)).collect();
    let class = if has_figures { "" } else { " class=\"dense\"" };
    push_line!(out, "<table{class}><thead><tr><th><th>{}<tbody>", labels.join("<th>"));
    for (label, row) in labels.iter().zip(worst.chunks(side.max(1))) {
        let cells = row.iter().map(|shown| {
            let Some(([from, to], value, cell)) = shown else { return "<td>".to_owned() };
            let tip = |text: &str| escape_markup(&format!("{from} -> {to}: {text}"));
            let Some(value) = *value else {
                return format!(
                    "<td class=\"failed\" title=\"{}\">x",
                    tip(cell.error.unwrap_or("not measured"))
                );
            };
            let (figure, ink) = (metric.show(value), if goodness(value) < 0.55 { "#fff" } else { "#000" });
            let alone = if cell.has_outcome(Outcome::Shared) { " when tested alone" } else { "" };
            let tip = tip(&format!("{figure}{alone}; limit: {}", cell.limit().replace('_', " ")));
            let text = if has_figures { &figure[..] } else { "" };
            format!("<td style=\"background:{};color:{ink}\" title=\"{tip}\">{text}", colour(goodness(value)))
        });
        push_line!(out, "<tr><th>{label}{}", cells.collect::<String>());
    }
    push_line!(out, "</table>");
}

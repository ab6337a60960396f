//! The report: one HTML file that needs no other, for a screen or for paper.

use super::{charts, screen};
use crate::commands::output::escape_markup;
use crate::commands::plot::drawing::swatch;
use crate::failure::Failure;
use crate::gate::check::history::History;
use crate::report::{push_line, short_rate};
use crate::results::check::{Check, End, Grade, Kind, Verdict, Way};

const STYLE: &str = "\
body{font:15px/1.4 system-ui,sans-serif;color:#1f2328;background:#fff;max-width:920px;margin:24px auto;padding:0 16px;\
print-color-adjust:exact}\
h1{font-size:24px;margin:0 0 12px}h2{font-size:17px;margin:22px 0 6px;break-after:avoid}p{margin:4px 0}\
table{border-collapse:collapse;width:100%}th,td{padding:4px 10px 4px 0;border-bottom:1px solid #d1d9e0;text-align:left;\
vertical-align:top}tr,article,section{break-inside:avoid}tbody th{font-weight:500}small,.aside{color:#59636e}\
.conclusion{font-size:18px;font-weight:600;padding:8px 12px;border-left:6px solid;margin-bottom:12px}\
.passed{color:#116329}.failed{color:#b3202c}.open{color:#7d4e00}.skipped{color:#59636e}\
.conclusion.passed{background:#e6f6ea}.conclusion.failed{background:#fdecec}.conclusion.open{background:#fff6dc}\
article{border-left:3px solid #b3202c;padding-left:12px;margin:10px 0}code{font-size:.85em;overflow-wrap:anywhere}\
.verdicts{font-size:.9em}.verdicts td:nth-child(n+3){width:27%}.scroll{overflow-x:auto}\
svg{width:100%;height:auto}i{display:inline-block;width:20px;height:4px;margin:0 6px 0 12px;vertical-align:middle}\
i.dashed{height:0;border-top:2px dashed #5a5a5a}\
@page{margin:14mm}@media print{body{font-size:11.5px;margin:0;padding:0}.scroll{overflow:visible}}";

fn title(kind: Kind) -> &'static str {
    match kind {
        Kind::Mtu => "Path MTU",
        Kind::MtuBlackHole => "MTU black hole",
        Kind::BelowRate => "Contracted rate",
        Kind::Policer => "Policer",
        Kind::HostLimit => "Limit in a host",
        Kind::Bufferbloat => "Latency under load",
        Kind::Loss => "Packet loss",
        Kind::BadFlows => "Bad flows",
        Kind::DscpRemarked => "DSCP remarking",
        Kind::DscpDropped => "DSCP dropping",
        Kind::EcnBleached => "ECN bleaching",
        Kind::Reordering => "Reordering",
        Kind::Duplicates => "Duplicates",
        Kind::Damage => "Damaged packets",
        Kind::Outage => "Outages",
    }
}

fn host(end: &End) -> String {
    let mut text = end.address.clone();
    if !end.name.is_empty() && end.name != end.address {
        text = format!("{} ({text})", end.name);
    }
    text.extend(end.interface.iter().map(|interface| format!(", on {interface}")));
    text.extend(end.interface_mtu.iter().map(|mtu| format!(" with an MTU of {mtu}")));
    escape_markup(&text)
}

fn heading(check: &Check, out: &mut String) {
    let class = if !check.findings.is_empty() {
        "failed"
    } else if check.error.is_some() || !check.untested.is_empty() {
        "open"
    } else {
        "passed"
    };
    push_line!(out, "<h1>Link check</h1>\n<p class=\"conclusion {class}\">{}</p>", screen::conclusion(check));
    if let Some(error) = &check.error {
        push_line!(out, "<p class=\"open\">Not all was tested: {}.</p>", escape_markup(error));
    }
    let start = &check.start;
    let rate = |rate: Option<u64>| rate.map(|rate| short_rate(rate as f64));
    let rows = [
        ("Client", Some(host(&start.client))),
        ("Server", Some(format!("{}, port {}", host(&start.server), start.port))),
        ("Date", Some(format!("{}, for {:.0} s, by {}", start.time, start.seconds, start.version))),
        ("Contracted rate", rate(start.rate_bits_per_second)),
        ("Load kept under", rate(start.cap_bits_per_second)),
    ];
    out.push_str("<table>");
    for (name, value) in rows {
        out.extend(value.map(|value| format!("<tr><th>{name}<td>{value}\n")));
    }
    out.push_str("</table>\n");
}

fn link(check: &Check, out: &mut String) {
    out.push_str("<section><h2>The link</h2><table><thead><tr><th><th>Forward (up, to the server)<th>Reverse (down)<tbody>\n");
    for (name, [forward, reverse]) in screen::figures(check) {
        push_line!(out, "<tr><th>{name}<td>{forward}<td>{reverse}");
    }
    out.push_str("</table><p class=\"aside\">Rates count Ethernet frames. Round trips are medians.</p>\n");
    for note in screen::notes(check) {
        push_line!(out, "<p class=\"aside\">Note {}</p>", escape_markup(&note));
    }
    out.push_str("</section>\n");
}

fn findings(check: &Check, out: &mut String) {
    if !check.findings.is_empty() {
        out.push_str("<h2>Findings</h2>\n");
    }
    for (finding, way) in screen::findings(check) {
        push_line!(
            out,
            "<article><p><b>{}, {way}.</b> {}</p><p class=\"aside\">To see it again: <code>{}</code></p></article>",
            title(finding.kind),
            escape_markup(&finding.text),
            escape_markup(&finding.command)
        );
    }
}

fn cell(verdict: &Verdict) -> String {
    let (class, word) = match verdict.verdict {
        Grade::Passed => ("passed", "Pass"),
        Grade::Failed => ("failed", "FAIL"),
        Grade::Covered => ("open", "Not judged"),
        Grade::Untested => ("open", "Untested"),
        Grade::Skipped => ("skipped", "Skipped"),
    };
    format!("<td><b class=\"{class}\">{word}</b> {}", escape_markup(&verdict.text))
}

fn verdicts(check: &Check, out: &mut String) {
    out.push_str("<section><h2>Verdicts</h2><div class=\"scroll\"><table class=\"verdicts\">");
    out.push_str("<thead><tr><th>Item<th>Threshold<th>Forward<th>Reverse<tbody>\n");
    for kind in Kind::ALL {
        let [Some(forward), Some(reverse)] = Way::BOTH.map(|way| check.verdict(kind, way)) else { continue };
        push_line!(
            out,
            "<tr><th>{} <small>{}</small><td>{}{}{}",
            title(kind),
            kind.name(),
            escape_markup(&forward.threshold),
            cell(forward),
            cell(reverse)
        );
    }
    out.push_str("</table></div></section>\n");
}

pub fn render(check: &Check, history: &History) -> Result<String, Failure> {
    let cannot_draw = |cause| Failure::other(format_args!("cannot draw a chart: {cause}"));
    let mut out = format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>Link check: {}</title><style>{STYLE}</style></head><body>\n",
        escape_markup(&check.start.server.name)
    );
    heading(check, &mut out);
    link(check, &mut out);
    findings(check, &mut out);
    verdicts(check, &mut out);
    let contracted = if history.terms.rate.is_some() { "<i class=\"dashed\"></i>contracted" } else { "" };
    push_line!(
        out,
        "<section><h2>Rate received</h2><p class=\"aside\">{}up{}down{contracted}</p>\n{}</section>",
        swatch(Way::Forward as usize),
        swatch(Way::Reverse as usize),
        charts::rate(history).map_err(cannot_draw)?
    );
    push_line!(
        out,
        "<section><h2>Round trip</h2><p class=\"aside\">{}median of each 0.1 s<i class=\"dashed\"></i>idle</p>\n{}</section>",
        swatch(charts::ROUND_TRIP_INK),
        charts::latency(history).map_err(cannot_draw)?
    );
    Ok(out + "</body></html>\n")
}

//! The result on one screen.

use ringperf_engine::printable;

use crate::gate::check::item::show_millis;
use crate::report::{push_line, short_rate};
use crate::results::check::{Check, Finding, Grade, Kind, Way, WayFigures};

const WIDTH: usize = 100;

/// The link's figures: each row's name, and its value in each direction.
pub fn figures(check: &Check) -> [(&'static str, [String; 2]); 5] {
    let each = |show: &dyn Fn(&WayFigures) -> Option<String>| {
        Way::BOTH.map(|way| show(check.link.way(way)).unwrap_or_else(|| "untested".to_owned()))
    };
    let capacity = |way: &WayFigures| {
        let bound = if way.capacity_is_lower_bound { "at least " } else { "" };
        Some(format!("{bound}{}", short_rate(way.capacity_bits_per_second? as f64)))
    };
    [
        ("Capacity", each(&capacity)),
        ("TCP", each(&|way| Some(short_rate(way.tcp_bits_per_second? as f64)))),
        ("MTU", each(&|way| Some(format!("{} bytes", way.mtu?)))),
        ("Round trip, idle", each(&|_| check.link.round_trip_ms.map(show_millis))),
        ("Round trip, loaded", each(&|way| way.loaded_round_trip_ms.map(show_millis))),
    ]
}

/// Those that differ only in their direction are told once.
pub fn findings(check: &Check) -> Vec<(&Finding, &'static str)> {
    let alike =
        check.findings.chunk_by(|first, second| first.kind == second.kind && first.text == second.text);
    alike
        .map(|alike| (&alike[0], if alike.len() > 1 { "both ways" } else { alike[0].direction.name() }))
        .collect()
}

/// The names of these kinds, each with its direction if it has only one.
fn kinds(items: impl Iterator<Item = (Kind, Way)>) -> String {
    let mut items: Vec<(Kind, Way)> = items.collect();
    items.sort_unstable();
    let name = |alike: &[(Kind, Way)]| match alike {
        [(kind, way)] => format!("{} ({})", kind.name(), way.name()),
        _ => alike[0].0.name(),
    };
    items.chunk_by(|first, second| first.0 == second.0).map(name).collect::<Vec<_>>().join(", ")
}

/// A line for each reason, with the kinds that it kept from being tested.
pub fn untested(check: &Check) -> Vec<String> {
    let mut reasons: Vec<&str> = Vec::new();
    for remark in &check.untested {
        if !reasons.contains(&&remark.text[..]) {
            reasons.push(&remark.text);
        }
    }
    let line = |reason: &str| {
        let remarks = check.untested.iter().filter(|remark| remark.text == reason);
        format!("{}: {reason}", kinds(remarks.map(|remark| (remark.kind, remark.direction))))
    };
    reasons.into_iter().map(line).collect()
}

pub fn notes(check: &Check) -> Vec<String> {
    let alike = check.notes.chunk_by(|first, second| first.text == second.text);
    let way = |count: usize, way: Way| if count > 1 { "both ways" } else { way.name() };
    alike.map(|alike| format!("({}): {}", way(alike.len(), alike[0].direction), alike[0].text)).collect()
}

pub fn conclusion(check: &Check) -> String {
    match (findings(check).len(), &check.error) {
        (0, Some(_)) => "The check is incomplete".to_owned(),
        (0, None) if check.untested.is_empty() => "No findings".to_owned(),
        (0, None) => "No findings in what could be tested".to_owned(),
        (1, _) => "1 finding".to_owned(),
        (count, _) => format!("{count} findings"),
    }
}

/// Later lines are indented.
fn push_wrapped(out: &mut String, text: &str) {
    let mut line = String::new();
    for word in printable(text).split(' ') {
        if line.len() + word.len() > WIDTH {
            push_line!(out, "{}", line.trim_end());
            line = "    ".to_owned();
        }
        line.extend([word, " "]);
    }
    push_line!(out, "{}", line.trim_end());
}

pub fn render(check: &Check) -> String {
    let start = &check.start;
    let mut out = format!(
        "Link from {} to {}, checked in {:.0} s\n",
        start.client.address, start.server.address, start.seconds
    );
    push_line!(out, "{:21}{:25}reverse", "", "forward");
    for (name, [forward, reverse]) in figures(check) {
        push_line!(out, "{name:21}{forward:25}{reverse}");
    }
    for (finding, way) in findings(check) {
        out.push('\n');
        push_wrapped(&mut out, &format!("FOUND {} ({way}): {}", finding.kind.name(), finding.text));
        push_line!(out, "    $ {}", printable(&finding.command));
    }
    out.push('\n');
    for (heading, grade) in [("Passed", Grade::Passed), ("Skipped", Grade::Skipped)] {
        let verdicts = check.verdicts.iter().filter(|verdict| verdict.verdict == grade);
        let names = kinds(verdicts.map(|verdict| (verdict.kind, verdict.direction)));
        if !names.is_empty() {
            push_wrapped(&mut out, &format!("{heading}: {names}"));
        }
    }
    for line in untested(check) {
        push_wrapped(&mut out, &format!("Untested: {line}"));
    }
    for line in notes(check) {
        push_wrapped(&mut out, &format!("Note {line}"));
    }
    out + &conclusion(check) + ".\n"
}

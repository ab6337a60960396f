//! A history's steps and gaps, as text, JSON or HTML.

use serde_json::{Value, json};

use super::chart;
use super::history::{Gap, History, Series, Step};
use crate::commands::output::escape_markup;
use crate::commands::plot::{cannot_draw, page};
use crate::commands::table::{self, Colour};
use crate::failure::Failure;
use crate::gate::steps::SHORTEST_LEVEL;
use crate::report::json::number;
use crate::report::push_line;

const STEP_HEADINGS: [&str; 7] = ["First at", "Test", "Figure", "Before", "After", "Change", "Verdict"];
const GAP_HEADINGS: [&str; 3] = ["No value at", "Test", "Verdict"];

/// More would make a page that no browser opens.
const MAX_CHARTS: usize = 300;

fn step_cells(history: &History, step: &Step<'_>) -> [String; 7] {
    let Series { test, figure, metric, .. } = step.series;
    [
        history.labels[step.first_after].clone(),
        test.clone(),
        figure.clone(),
        metric.show(step.before),
        metric.show(step.after),
        step.change().map_or("from 0".to_owned(), |change| format!("{:+.1}%", change.percent())),
        if step.is_worse() { "WORSE" } else { "better" }.to_owned(),
    ]
}

fn gap_cells(history: &History, gap: &Gap) -> [String; 3] {
    let labels = match &history.labels[gap.places.clone()] {
        [first, .., last] => format!("{first} to {last} ({} results)", gap.places.len()),
        one => one.concat(),
    };
    let verdict = match (&gap.fault, &gap.figure) {
        (Some(fault), _) => format!("FAILED: {fault}"),
        (None, Some(figure)) => format!("missing: {figure} has no value"),
        (None, None) => "missing".to_owned(),
    };
    [labels, gap.test.clone(), verdict]
}

fn too_short(history: &History) -> usize {
    history.series.iter().filter(|series| series.points.len() < 2 * SHORTEST_LEVEL).count()
}

fn conclusion(history: &History) -> String {
    let (steps, figures) = (history.steps(), history.series.len());
    let scope = format!("{figures} figure(s) over {} result(s)", history.labels.len());
    let worse = steps.iter().filter(|step| step.is_worse()).count();
    let mut sentences = vec![match steps.len() {
        0 if too_short(history) == figures => format!("Nothing can be said yet of {scope}."),
        0 => format!("No step in {scope}."),
        count => format!("{count} step(s) in {scope}, {worse} for the worse."),
    }];
    let failed = history.gaps.iter().filter(|gap| gap.fault.is_some()).count();
    let counts = [
        (
            too_short(history),
            format!("figure(s) have under {} values, too few to show a step.", 2 * SHORTEST_LEVEL),
        ),
        (failed, "gap(s) where a test failed.".to_owned()),
        (history.gaps.len() - failed, "gap(s) where a test or a figure is missing.".to_owned()),
    ];
    sentences.extend(
        counts.into_iter().filter(|&(count, _)| count > 0).map(|(count, words)| format!("{count} {words}")),
    );
    sentences.extend(history.ends_in_failure().then(|| "The last result has a FAILED test.".to_owned()));
    sentences.join(" ")
}

pub fn text(history: &History) -> String {
    let steps: Vec<_> = history.steps().iter().map(|step| step_cells(history, step)).collect();
    let gaps: Vec<_> = history.gaps.iter().map(|gap| gap_cells(history, gap)).collect();
    let mut out = String::new();
    if !steps.is_empty() {
        push_line!(out, "{}", table::text(STEP_HEADINGS, &steps));
    }
    if !gaps.is_empty() {
        push_line!(out, "{}", table::text(GAP_HEADINGS, &gaps));
    }
    out + &conclusion(history) + "\n"
}

pub fn json(history: &History) -> Value {
    let step = |step: &Step<'_>| {
        json!({
            "test": step.series.test,
            "figure": step.series.figure,
            "label": history.labels[step.first_after],
            "previous_label": history.labels[step.last_before],
            "change_percent": step.change().map(|change| number(change.percent())),
            "before": number(step.before),
            "after": number(step.after),
            "key": step.series.metric.key(),
            "worse": step.is_worse(),
        })
    };
    let gap = |gap: &Gap| {
        json!({
            "test": gap.test,
            "figure": gap.figure,
            "label": history.labels[gap.places.start],
            "results": gap.places.len(),
            "error": gap.fault,
        })
    };
    json!({
        "results": history.labels.len(),
        "figures": history.series.len(),
        "figures_too_short": too_short(history),
        "steps": history.steps().iter().map(step).collect::<Value>(),
        "gaps": history.gaps.iter().map(gap).collect::<Value>(),
    })
}

pub fn html(history: &History) -> Result<String, Failure> {
    let mut body = format!("<p class=\"conclusion\">{}</p>\n", conclusion(history));
    let steps = history.steps();
    if !steps.is_empty() {
        let row = |step| {
            (if Step::is_worse(step) { Colour::Fail } else { Colour::Pass }, step_cells(history, step))
        };
        body += &table::html(STEP_HEADINGS, 6, steps.iter().map(row));
    }
    if !history.gaps.is_empty() {
        let row = |gap: &Gap| {
            (if gap.fault.is_some() { Colour::Fail } else { Colour::Open }, gap_cells(history, gap))
        };
        body += &table::html(GAP_HEADINGS, 2, history.gaps.iter().map(row));
    }
    for warning in &history.warnings {
        push_line!(body, "<p>Warning: {}</p>", escape_markup(warning));
    }
    let mut drawn: Vec<&Series> = history
        .series
        .iter()
        .filter(|series| series.points.iter().any(|(_, figure)| figure.is_news()))
        .collect();
    drawn.sort_by_key(|series| series.levels.len() == 1);
    push_line!(body, "{}<main>", chart::LEGEND);
    for series in drawn.iter().take(MAX_CHARTS) {
        let title = escape_markup(&format!("{}: {}", series.test, series.figure));
        push_line!(
            body,
            "<section><h2>{title}</h2>\n{}</section>",
            chart::draw(history, series).map_err(cannot_draw)?
        );
    }
    push_line!(body, "</main>");
    if drawn.len() > MAX_CHARTS {
        push_line!(body, "<p>{} more figures are not drawn.</p>", drawn.len() - MAX_CHARTS);
    }
    Ok(page("ringperf trend", &[table::STYLE, chart::STYLE].concat(), &body))
}

//! Two files of runs, compared test by test.

use ringperf_engine::Share;

use super::comparison::{Comparison, Row, Verdict};
use super::judge::{Test, rows_of};
use super::pairing::Pairing;
use crate::gate::pooling::overall;
use crate::results::naming::{TestId, labels};
use crate::results::{Ending, Metric, Results, Summary};

fn complete(file: &Results) -> Vec<&Summary> {
    file.runs.iter().filter(|run| run.is_complete() && run.doubt().is_none()).collect()
}

/// The name of each run that did not complete or proves nothing, and why.
fn incomplete(file: &Results) -> Vec<(String, String)> {
    let ended = file.runs.iter().zip(1..).filter_map(|(run, number): (&Summary, u32)| {
        let reason = match &run.ending {
            Ending::Complete => run.doubt()?,
            Ending::Interrupted => "it was interrupted",
            Ending::Failed(reason) => reason,
        };
        let test = TestId::of(run);
        let name = match test.name() {
            Some(name) => format!("{name}: run {number}"),
            None if test.began() => format!("run {number}, {}", test.label()),
            None => format!("run {number}"),
        };
        Some((name, reason.to_owned()))
    });
    let unreadable = file.unreadable.iter().zip(1_u32..);
    ended
        .chain(
            unreadable.map(|(problem, number)| (format!("unreadable run {number}"), format!("it {problem}"))),
        )
        .collect()
}

pub fn compare(base: &Results, new: &Results, tolerance: Share) -> Comparison {
    let Pairing { pairs, mut only_base, only_new, mut warnings, mut refusal } =
        Pairing::of(&complete(base), &complete(new));
    // A test that failed has its own row, and is not missing too.
    let failed: Vec<&String> =
        new.runs.iter().filter(|run| !run.is_complete()).flat_map(|run| &run.title).collect();
    only_base.retain(|test| test[0].title.as_ref().is_none_or(|title| !failed.contains(&title)));
    let all = pairs.iter().map(|(_, new)| new).chain(&only_base).chain(&only_new);
    let mut labels = labels(&all.map(|runs| TestId::of_all(runs)).collect::<Vec<_>>()).into_iter();
    let is_alone = pairs.len() == 1;
    let test = |((base, new), label): ((_, Vec<_>), String)| {
        let needs_label = !is_alone || TestId::of_all(&new).title.is_some();
        Test { label: if needs_label { format!("{label}: ") } else { String::new() }, base, new }
    };
    let mut rows = rows_of(&pairs.into_iter().zip(&mut labels).map(test).collect::<Vec<_>>(), tolerance);
    for row in
        rows.iter().filter(|row| row.metric == Metric::Rate && row.new.is_some() && row.margin.is_none())
    {
        warnings.push(format!(
            "each file has one short run, so the noise is unknown and only the tolerance applies to {}; use --repeat",
            row.name
        ));
    }
    for (name, reason) in incomplete(new) {
        rows.push(Row::without_figures(name, Verdict::Failed, &reason));
    }
    // A failure needs no baseline.
    if rows.iter().any(|row| row.verdict == Verdict::Failed) {
        warnings.extend(refusal.take());
    }
    if rows.iter().all(|row| matches!(row.verdict, Verdict::Information | Verdict::Missing)) {
        refusal.get_or_insert_with(|| "they have no measurement in common".to_owned());
    }
    for (tests, file) in [(only_base, "base"), (only_new, "new")] {
        for (test, label) in tests.iter().zip(&mut labels) {
            warnings.push(format!(
                "the files have different tests: {label} is only in the {file} file, and was skipped"
            ));
            let row = Row::without_figures(label, Verdict::Missing, &format!("only in the {file} file"));
            let rate = overall(Metric::Rate, test);
            rows.push(if file == "base" { Row { base: rate, ..row } } else { Row { new: rate, ..row } });
        }
    }
    for (name, reason) in incomplete(base) {
        warnings.push(format!("the base file's {name} was skipped: {reason}"));
    }
    let has_own_tolerances = new.runs.iter().any(|run| !run.tolerances.is_empty());
    Comparison { rows, warnings, tolerance, has_own_tolerances, strict: false, refusal }
}

//! Two files of runs, compared test by test.

use ringperf_engine::Share;

use super::comparison::{Comparison, Row, Verdict};
use super::judge::{Test, rows_of};
use super::pairing::{Pairing, label};
use crate::gate::pooling::overall;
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
        let began = run.setup.get("protocol") != "unknown";
        let test = if began { format!(", {}", label(&run.setup)) } else { String::new() };
        Some((format!("run {number}{test}"), reason.to_owned()))
    });
    let unreadable = file.unreadable.iter().zip(1_u32..);
    ended
        .chain(
            unreadable.map(|(problem, number)| (format!("unreadable run {number}"), format!("it {problem}"))),
        )
        .collect()
}

pub fn compare(base: &Results, new: &Results, tolerance: Share) -> Comparison {
    let Pairing { pairs, only_base, only_new, mut warnings, mut refusal } =
        Pairing::of(&complete(base), &complete(new));
    let is_alone = pairs.len() == 1;
    let test = |(base, new): (_, Vec<_>)| {
        let first: &Summary = new[0];
        Test { label: if is_alone { String::new() } else { format!("{}: ", label(&first.setup)) }, base, new }
    };
    let mut rows = rows_of(&pairs.into_iter().map(test).collect::<Vec<_>>(), tolerance);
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
    for test in only_base {
        let row = Row::without_figures(label(&test[0].setup), Verdict::Missing, "only in the base file");
        rows.push(Row { base: overall(Metric::Rate, &test), ..row });
    }
    for test in only_new {
        let row = Row::without_figures(label(&test[0].setup), Verdict::Missing, "only in the new file");
        rows.push(Row { new: overall(Metric::Rate, &test), ..row });
    }
    for (name, reason) in incomplete(base) {
        warnings.push(format!("the base file's {name} was skipped: {reason}"));
    }
    Comparison { rows, warnings, tolerance, strict: false, refusal }
}

//! `export`: a result in the JSON of a service that tracks benchmarks.

use std::path::PathBuf;

use clap::builder::PossibleValue;
use clap::{Arg, ArgMatches, Command, value_parser};
use ringperf_engine::printable;
use serde_json::{Value, json};

use super::output::check_output;
use crate::failure::{Failure, Status};
use crate::gate::figures::{Figure, tests_of};
use crate::report::json::{number, pretty};
use crate::results::{self, Detail, Judged, Results};
use crate::{Dialect, console};

/// Neither format has a way to say that a test failed, and both pass over a figure that is absent. So each test
/// has one more figure, which says whether it worked.
#[derive(Default)]
struct Export {
    /// Each with its test's label. All have a value.
    figures: Vec<(String, Figure)>,
    /// Each test's name, and why it failed.
    faults: Vec<(String, Option<String>)>,
}

pub fn command() -> Command {
    let formats = [
        PossibleValue::new("bencher").help("Bencher Metric Format, for its json adapter"),
        PossibleValue::new("github-bigger")
            .help("The rates, for github-action-benchmark's customBiggerIsBetter"),
        PossibleValue::new("github-smaller").help("Loss and times, for its customSmallerIsBetter"),
    ];
    Command::new("export")
        .about("Write a result in the JSON of Bencher or of github-action-benchmark")
        .arg(
            Arg::new("FILE")
                .required(true)
                .value_parser(value_parser!(PathBuf))
                .help("A file from --save or iperf3 -J"),
        )
        .arg(
            Arg::new("format")
                .long("format")
                .value_name("FORMAT")
                .required(true)
                .value_parser(formats)
                .help("Whose JSON to write"),
        )
        .arg(
            Arg::new("output")
                .short('o')
                .long("output")
                .value_name("FILE")
                .value_parser(value_parser!(PathBuf))
                .help("Write to a file, and not to standard output"),
        )
}

impl Export {
    fn of(file: &Results) -> Self {
        let mut export = Self::default();
        for test in tests_of(&file.runs) {
            let figures = test.figures();
            let unanswered = figures
                .iter()
                .find(|figure| figure.value.is_infinite() && figure.metric.judged() != Judged::OnlyShown);
            let unanswered =
                unanswered.map(|figure| format!("too many had no answer to give {} a time", figure.name()));
            let fault = test.failure().map(str::to_owned).or(unanswered);
            // A search that fails has no rows, so they go by its title.
            export.add_fault(test.id.title.as_ref().unwrap_or(&test.label), fault);
            let measured = figures.into_iter().filter(|figure| figure.value.is_finite());
            export.figures.extend(measured.map(|figure| (test.label.clone(), figure)));
        }
        for problem in &file.unreadable {
            export.add_fault("unreadable run", Some(format!("it {problem}")));
        }
        export
    }

    fn add_fault(&mut self, name: &str, fault: Option<String>) {
        match self.faults.iter_mut().find(|(known, _)| known == name) {
            Some((_, first)) => *first = first.take().or(fault),
            None => self.faults.push((name.to_owned(), fault)),
        }
    }

    fn bencher(&self) -> Value {
        let mut benchmarks = json!({});
        for (label, figure) in &self.figures {
            let mut metric = json!({ "value": number(figure.value) });
            if let Some((low, high)) = figure.interval {
                metric["lower_value"] = number(low);
                metric["upper_value"] = number(high);
            }
            // The key has the unit in it, and keeps clear of Bencher's own `latency`, which is in nanoseconds.
            benchmarks[format!("{label}{}", figure.direction)][figure.metric.key().replace('_', "-")] =
                metric;
        }
        for (name, fault) in &self.faults {
            benchmarks[name]["failed"] = json!({ "value": u8::from(fault.is_some()) });
        }
        benchmarks
    }

    fn github(&self, higher_is_better: bool) -> Value {
        let figure = |(label, figure): &(String, Figure)| {
            let name = format!("{label}: {}", figure.name());
            let mut entry =
                json!({ "name": name, "unit": figure.metric.unit().symbol(), "value": number(figure.value) });
            if let Some((low, high)) = figure.interval {
                entry["range"] =
                    format!("{} to {}", figure.metric.show(low), figure.metric.show(high)).into();
            }
            entry
        };
        let status = |(name, fault): &(String, Option<String>)| {
            let (word, value) =
                if higher_is_better { ("completed", fault.is_none()) } else { ("failed", fault.is_some()) };
            let mut entry =
                json!({ "name": format!("{name}: {word}"), "unit": "tests", "value": u8::from(value) });
            if let Some(fault) = fault {
                entry["extra"] = fault.as_str().into();
            }
            entry
        };
        let figures =
            self.figures.iter().filter(|(_, figure)| figure.metric.higher_is_better() == higher_is_better);
        figures.map(figure).chain(self.faults.iter().map(status)).collect()
    }
}

pub fn run(matches: &ArgMatches, dialect: Dialect) -> Result<Status, Failure> {
    let path: PathBuf = matches.get_one("FILE").cloned().unwrap_or_default();
    let output = matches
        .get_one::<PathBuf>("output")
        .map(|output| check_output(output, [&path].into_iter()))
        .transpose()?;
    let file = results::read_runs(&path, Detail::Totals, "export")?;
    file.refuse_history(&path)?;
    let export = Export::of(&file);
    let text = pretty(&match matches.get_one::<String>("format").map(String::as_str) {
        Some("bencher") => export.bencher(),
        format => export.github(format == Some("github-bigger")),
    });
    match output {
        Some(output) => output.write(&text)?,
        None => drop(console::print(&text)?),
    }
    let warnings = file.warnings.iter().map(|warning| format!("warning: {warning}"));
    let failures: Vec<String> = export
        .faults
        .iter()
        .filter_map(|(name, fault)| Some(format!("FAILED {name}: {}", fault.as_ref()?)))
        .collect();
    for line in warnings.chain(failures.iter().cloned()) {
        console::complain(&format!("{}: {}", dialect.program(), printable(&line)));
    }
    Ok(if failures.is_empty() { Status::Success } else { Status::Missed })
}

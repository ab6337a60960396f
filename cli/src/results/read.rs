//! Finds the runs in a file: a saved result, or iperf3's JSON as people keep it.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeSeed;
use serde_json::Value;
use serde_json::error::Category;

use super::bounded::PAST_LIMIT;
use super::check::Check;
use super::contents::{Results, SavedPart, SavedVerdict};
use super::format::{MARK, VERSION, count, has_unknown_version};
use super::input::{EXPECTED, Input, MAX_FILE, too_large};
use super::mesh::Mesh;
use super::object::{Detail, Found, Limits, Object, ObjectParser};
use super::summary::at_second;
use crate::failure::Failure;

/// The JSON parser's own limit.
const MAX_DEPTH: u32 = 128;
/// After this many damaged runs in a row, a file is not searched for a good one.
const MAX_BAD_RUNS: usize = 10_000;

pub fn read(path: &Path) -> Result<Results, Failure> {
    read_in(path, Detail::Intervals)
}

fn read_in(path: &Path, detail: Detail) -> Result<Results, Failure> {
    let search = |file: File| {
        if file.metadata()?.len() > MAX_FILE { Err(too_large()) } else { find_runs(file, detail) }
    };
    let mut log = File::open(path).and_then(search).map_err(|cause| Failure::file("read", path, &cause))?;
    if let Some(check) = log.check.take() {
        let only_last = format!(
            "the other results in '{}' were skipped: a check needs a file of its own",
            path.display()
        );
        let warnings = Vec::from_iter((log.found.len() + log.meshes + log.checks > 1).then_some(only_last));
        return Ok(Results { check: Some(check), warnings, ..Results::default() });
    }
    let skipped = log.found.len() + log.meshes - usize::from(log.mesh.is_some());
    let only_last =
        format!("the other results in '{}' were skipped: a mesh needs a file of its own", path.display());
    let warnings = Vec::from_iter((log.meshes > 0 && skipped > 0).then_some(only_last));
    let results = match log.mesh.take() {
        Some(mesh) => Results { mesh: Some(mesh), ..Results::default() },
        None => {
            usable(log).map_err(|problem| Failure::other(format_args!("'{}' {problem}", path.display())))?
        }
    };
    Ok(Results { warnings, ..results })
}

/// For a command that takes no mesh and no check.
pub fn read_runs(path: &Path, detail: Detail, command: &str) -> Result<Results, Failure> {
    Some(read_in(path, detail)?).filter(|file| !file.runs.is_empty()).ok_or_else(|| {
        Failure::other(format_args!(
            "'{}' is of a mesh or a check, which {command} does not take; give the result of a test or a suite",
            path.display()
        ))
    })
}

#[cfg(any(test, feature = "internals"))]
pub fn parse(bytes: &[u8]) -> Result<Results, String> {
    usable(find_runs(bytes, Detail::Intervals).map_err(|cause| cause.to_string())?)
}

fn usable(log: Log) -> Result<Results, String> {
    // A CI job must not pass on older runs when the newest one is missing.
    log.found.last().ok_or_else(|| format!("holds no result: it is empty; {EXPECTED}"))?.as_ref()?;
    let mut results = Results {
        verdicts: log.verdicts,
        parts: log.parts,
        is_saved_alone: log.last_saved == log.found.len(),
        ..Results::default()
    };
    for run in log.found {
        match run {
            Ok(run) => results.runs.push(run),
            Err(problem) => {
                results.unreadable.push(problem);
                results.unreadable_places.push(results.runs.len());
            }
        }
    }
    Ok(results)
}

fn too_deep(line: u64) -> String {
    format!("is nested too deep at line {line}: no result has {MAX_DEPTH} levels; {EXPECTED}")
}

fn find_runs(source: impl Read, detail: Detail) -> io::Result<Log> {
    let limits = Limits::new(detail);
    let mut input = Input::new(source, MAX_FILE, &limits.allowance);
    let (mut log, mut damaged) = (Log::default(), false);
    while log.bad_runs < MAX_BAD_RUNS && log.skip_to_object(&mut input, damaged)? {
        let first_line = input.line;
        let parsed =
            ObjectParser(&limits).deserialize(&mut serde_json::Deserializer::from_reader(&mut input));
        damaged = parsed.is_err();
        match parsed {
            Ok(object) => log.take(object, &limits)?,
            Err(error) => {
                (log.streamed, log.lost_start) = (None, true);
                log.push(Err(explain(error, first_line, &mut input)?));
            }
        }
    }
    log.end_stream();
    let no_result =
        log.other_content.filter(|_| log.found.is_empty() && log.mesh.is_none() && log.check.is_none());
    log.found.extend(no_result.map(|content| Err(format!("holds no result: it is {content}; {EXPECTED}"))));
    Ok(log)
}

/// Why an object could not be parsed. If the next run began inside it, `input` is left at that run.
fn explain(
    error: serde_json::Error,
    first_line: u64,
    input: &mut Input<'_, impl Read>,
) -> io::Result<String> {
    if error.is_io() {
        return Err(error.into());
    }
    let (text, ends_line) = (error.to_string(), input.last_bytes().ends_with(b"\n"));
    let cause = text.split(" at line ").next().unwrap_or("");
    if cause.starts_with(PAST_LIMIT) {
        return Err(io::Error::other(cause));
    }
    // Column 0 is the end of the line before.
    let line = first_line + error.line().saturating_sub(1 + usize::from(error.column() == 0)) as u64;
    let next_run = !error.is_eof() && input.last_bytes() == b"\n{";
    next_run.then(|| input.step_back());
    Ok(match error.classify() {
        _ if cause.starts_with("recursion limit") => too_deep(line),
        _ if error.is_eof() || next_run || (ends_line && input.fill_buf()?.is_empty()) => {
            format!("is truncated at line {line}; copy the whole file, or let the test finish")
        }
        Category::Data => format!("holds no result at line {line}: it is {OTHER_JSON}; {EXPECTED}"),
        _ if input.garbled => format!(
            "is not UTF-8, as in a legacy code page, and is not valid JSON at line {line} ({cause}); convert it to UTF-8"
        ),
        _ => format!("is not valid JSON at line {line} ({cause}); correct that line, or {EXPECTED}"),
    })
}

/// What text outside any object has turned out to be.
enum Stray {
    Line,
    /// Such as a key that the terminal echoed.
    BeforeObject,
    PartOfRun,
}

/// Skips the rest of a line, or up to an object that begins in it.
fn skip_stray_text(input: &mut Input<'_, impl Read>) -> io::Result<Stray> {
    let mut text = Vec::new();
    // After a quote, a brace is more likely to be inside an object than to begin one.
    let mut has_quote = false;
    let mut has_end = false;
    while let Some(&byte) = input.fill_buf()?.first() {
        input.consume(1);
        match byte {
            b'\n' => break,
            b'{' if !has_quote => {
                if matches!(input.fill_buf()?.trim_ascii_start().first(), Some(b'"') | None) {
                    input.step_back();
                    return Ok(Stray::BeforeObject);
                }
            }
            _ => {}
        }
        text.push(byte);
        has_quote |= byte == b'"';
        has_end |= text.ends_with(b"\"end\":");
    }
    Ok(if has_end { Stray::PartOfRun } else { Stray::Line })
}

const OTHER_JSON: &str = "JSON of another kind";

/// What a file has held so far.
#[derive(Default)]
struct Log {
    /// The last mesh, unless something came after it, and how many there were.
    mesh: Option<Mesh>,
    meshes: usize,
    /// The same of checks.
    check: Option<Check>,
    checks: usize,
    found: Vec<Found>,
    /// How many of them could be read.
    readable: usize,
    /// How many of them the last saved result had.
    last_saved: usize,
    parts: Vec<SavedPart>,
    verdicts: Vec<SavedVerdict>,
    /// How many of the last of them are problems.
    bad_runs: usize,
    /// The run that `--json-stream` events are building.
    streamed: Option<Object>,
    /// Whether the coming events are the rest of a run that was reported as damaged.
    lost_start: bool,
    /// The `start` of the last run, if it came as events.
    streamed_start: Option<Value>,
    /// What else the file has, to name if it has no run.
    other_content: Option<&'static str>,
}

impl Log {
    fn push(&mut self, run: Found) {
        self.bad_runs = if run.is_ok() { 0 } else { self.bad_runs + 1 };
        self.readable += usize::from(run.is_ok());
        self.found.push(run);
        self.mesh = None;
        self.check = None;
    }

    /// Skips warnings and other text, and the brackets and commas of an array of runs. After damage, an
    /// indented brace is part of the damaged run. Returns whether an object follows.
    fn skip_to_object(&mut self, input: &mut Input<'_, impl Read>, mut damaged: bool) -> io::Result<bool> {
        let mut depth = 0;
        while let Some(&byte) = input.fill_buf()?.first() {
            match byte {
                b'{' if !damaged || input.last_bytes().ends_with(b"\n") => return Ok(true),
                b'[' if depth == MAX_DEPTH => {
                    self.push(Err(too_deep(input.line)));
                    break;
                }
                b'[' | b']' | b',' | b' ' | b'\t' | b'\n' if !damaged => {
                    depth = (depth + u32::from(byte == b'[')).saturating_sub(u32::from(byte == b']'));
                    self.other_content = self.other_content.or((byte == b'[').then_some(OTHER_JSON));
                    input.consume(1);
                }
                _ if damaged => drop(input.skip_until(b'\n')?),
                _ => {
                    // The lines of iperf's text report start with a bracket too.
                    (depth, self.other_content) = (0, Some("not JSON, or not iperf3's"));
                    let line = input.line;
                    match skip_stray_text(input)? {
                        Stray::Line => {}
                        Stray::BeforeObject => return Ok(true),
                        Stray::PartOfRun => {
                            damaged = true;
                            self.push(Err(format!(
                                "has the end of a run at line {line}, but not its beginning; remove any text \
                                 before its first brace, or copy the whole file"
                            )));
                        }
                    }
                }
            }
        }
        Ok(false)
    }

    fn push_run(&mut self, run: Object, limits: &Limits) -> serde_json::Result<()> {
        let verdicts = SavedVerdict::list(&run.members["ringperf"], self.readable);
        let run = run.into_run();
        if run.is_ok() {
            limits.allowance.renew();
            self.verdicts.extend(verdicts);
        }
        self.push(run);
        limits.runs.take()
    }

    fn take(&mut self, object: Object, limits: &Limits) -> serde_json::Result<()> {
        let (members, streamed_start) = (&object.members, self.streamed_start.take());
        match members.get(MARK) {
            Some(version) if has_unknown_version(members) => self.push(Err(format!(
                "has format version {version}, and this ringperf reads up to {VERSION}; upgrade ringperf"
            ))),
            Some(_) if object.runs.is_empty() => self.push(Err("is damaged: it has no runs".to_owned())),
            Some(_) => {
                self.last_saved = object.runs.len();
                let (first, first_unreadable) = (self.readable, self.found.len() - self.readable);
                for run in object.runs {
                    self.push(run);
                }
                self.parts.push(SavedPart {
                    label: members["summary"]["label"].as_str().map(str::to_owned),
                    runs: first..self.readable,
                    unreadable: first_unreadable..self.found.len() - self.readable,
                    suite_started: count(&members["summary"]["suite"], "timesecs").and_then(at_second),
                });
                self.verdicts
                    .extend(SavedVerdict::list(&members["summary"], self.readable.saturating_sub(1)));
            }
            None if members["findings"].is_array() => match Check::deserialize(members) {
                Ok(check) => {
                    self.check = Some(check);
                    self.checks += 1;
                }
                Err(cause) => self.push(Err(format!("is a damaged result of a check ({cause})"))),
            },
            None if object.pairs.is_some() => match object.into_mesh() {
                Ok(mesh) => (self.mesh, self.meshes) = (Some(mesh), self.meshes + 1),
                Err(problem) => self.push(Err(problem)),
            },
            None if members["event"].is_string() => self.take_event(object.members, limits)?,
            None if members.get("end").or(members.get("error")).is_some() => {
                // With --json-stream-full-output, the document repeats the events before it.
                if streamed_start.is_some_and(|start| start == members["start"]) {
                    self.readable -= usize::from(matches!(self.found.pop(), Some(Ok(_))));
                    self.verdicts.retain(|verdict| verdict.run < self.readable);
                }
                self.push_run(object, limits)?;
            }
            None => self.other_content = Some(OTHER_JSON),
        }
        Ok(())
    }

    fn take_event(&mut self, mut event: Value, limits: &Limits) -> serde_json::Result<()> {
        let (data, name) = (event["data"].take(), event["event"].as_str().unwrap_or(""));
        self.lost_start &= !matches!(name, "start" | "error");
        match name {
            _ if self.lost_start => self.lost_start = name != "end",
            "start" | "error" => {
                (name == "start").then(|| self.end_stream());
                self.streamed.get_or_insert_default().members[name] = data;
            }
            "interval" if self.streamed.get_or_insert_default().timelines.read(&data) => {
                limits.allowance.renew();
                limits.intervals.take::<serde_json::Error>()?;
            }
            "end" => {
                let mut run = self.streamed.take().unwrap_or_default();
                if let Some(own) = data.get("ringperf") {
                    run.members["ringperf"] = own.clone();
                }
                (run.members["end"], self.streamed_start) = (data, Some(run.members["start"].clone()));
                self.push_run(run, limits)?;
            }
            _ => self.other_content = Some(OTHER_JSON),
        }
        Ok(())
    }

    fn end_stream(&mut self) {
        if self.streamed.take().is_some() {
            self.push(Err(
                "is truncated: its --json-stream output has no end event; run the test again".to_owned()
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::{Ending, Metric};
    use proptest::prelude::*;

    const RUN: &str = "{\n\t\"start\":\t{\"test_start\": {\"protocol\": \"TCP\"}},\n\t\"intervals\":\t[],\n\t\"end\":\t{\n\
        \t\t\"sum_received\":\t{\"bits_per_second\": 9e9}\n\t}\n}\n";
    const FAILED: &str = "{\"start\": {}, \"end\": {}, \"error\": \"unable to connect\"}\n";

    fn rates(bytes: &[u8]) -> Result<Vec<f64>, String> {
        let results = parse(bytes)?;
        results.last_failure().map_or(Ok(()), Err)?;
        Ok(results.runs.iter().filter_map(|run| run.directions[0].value(Metric::Rate)).collect())
    }

    #[test]
    fn files_are_read_as_people_keep_them() {
        let kept =
            format!("\u{feff}warning: UDP block size {{1470}} exceeds TCP MSS\n{RUN}iperf3: note\n{RUN}")
                .replace('\n', "\r\n");
        let little: Vec<u8> = kept.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = kept.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let joined = format!("\u{feff}{RUN}\u{feff}{RUN}");
        for bytes in [kept.as_bytes(), &little, &big, joined.as_bytes()] {
            assert_eq!(rates(bytes), Ok(vec![9e9, 9e9]));
        }
        // Nor may a run in UTF-16 be passed over at the end of a log in UTF-8.
        for bytes in [&little[2..], &[RUN.as_bytes(), &little].concat()] {
            assert!(rates(bytes).unwrap_err().contains("UTF-16 without a byte-order mark"));
        }
    }

    #[test]
    fn stray_text_before_a_run_is_skipped_or_named() {
        let line = RUN.replace(['\n', '\t'], "");
        let key = "-----BEGIN PUBLIC KEY-----\nMIIB+/==\n-----END PUBLIC KEY-----";
        for stray in ["q", "^[[A", "\x1b[?2004l", "Password: ", "[1] 42 ", "f() {\n  g\n}\n", key] {
            for run in [RUN, &line] {
                assert_eq!(rates(format!("{stray}{run}").as_bytes()), Ok(vec![9e9]), "{stray}");
                assert_eq!(rates(format!("{RUN}{stray}{run}").as_bytes()), Ok(vec![9e9; 2]), "{stray}");
            }
        }
        for run in [&format!("\"{RUN}"), &format!("\"{line}"), &RUN[2..]] {
            let problem = rates(format!("{RUN}{run}").as_bytes()).unwrap_err();
            assert!(problem.contains("but not its beginning"), "{problem}");
        }
    }

    #[test]
    fn a_stream_of_events_is_one_run() {
        let start = "{\"event\":\"start\",\"data\":{}}\n";
        let end = "{\"event\":\"end\",\"data\":{\"sum_received\":{\"bits_per_second\":5}}}\n";
        assert_eq!(rates(format!("{start}{end}").as_bytes()), Ok(vec![5.0]));
        assert!(rates(start.as_bytes()).unwrap_err().contains("truncated"));
        let damaged = format!("{start}{{\"event\":oops}}\n{end}");
        assert!(rates(damaged.as_bytes()).unwrap_err().contains("not valid JSON at line 2"));
        assert_eq!(rates(format!("{damaged}{start}{end}").as_bytes()), Ok(vec![5.0]));
    }

    #[test]
    fn no_failed_or_damaged_run_is_passed_over() {
        assert!(
            rates(format!("{RUN}{FAILED}").as_bytes())
                .unwrap_err()
                .contains("failed run (unable to connect)")
        );
        let results = parse(format!("{FAILED}{}\n{RUN}", &RUN[..70]).as_bytes()).unwrap();
        let endings: Vec<_> = results.runs.into_iter().map(|run| run.ending).collect();
        assert_eq!(endings, [Ending::Failed("unable to connect".into()), Ending::Complete]);
        assert_eq!(results.unreadable.len(), 1);
    }

    #[test]
    fn a_later_format_is_not_guessed_at() {
        assert!(rates(b"{\"ringperf_result\": 2, \"runs\": []}").unwrap_err().contains("upgrade"));
    }

    #[test]
    fn a_file_that_is_no_result_gets_its_own_cause() {
        let nested = |start: &str, level: &str| format!("{start}{}", level.repeat(500)).into_bytes();
        let cases: [(&[u8], &str); 14] = [
            (b" \n", "it is empty"),
            (b"[  5]   0.00-1.00   sec  1.09 GBytes  9.41 Gbits/sec\n", "not JSON"),
            (b"<html>\n<body>404</body>\n", "not JSON"),
            (b"\x1f\x8b\x08\0\0\0", "binary data"),
            (b"{\"name\": \"left-pad\"}", "JSON of another kind"),
            (b"{\"runs\": 5, \"name\": 1}", "JSON of another kind"),
            (b"{'start': 1}\n", "not valid JSON at line 1"),
            (b"{\n\"end\": {\n\"lost_percent\": NaN\n}}\n", "not valid JSON at line 3"),
            (b"{\"title\": \xab a \xbb}", "legacy code page"),
            (&nested("", "["), "nested too deep"),
            (&nested("", "[\n"), "nested too deep"),
            (&nested("", "{\"a\":"), "nested too deep"),
            (&nested("{\"start\":", "["), "nested too deep"),
            (&nested("", "{\"runs\":["), "nested too deep"),
        ];
        for (bytes, cause) in cases {
            let problem = rates(bytes).unwrap_err();
            assert!(problem.contains(cause) && !problem.contains("again"), "{cause}: {problem}");
        }
    }

    #[test]
    fn a_legacy_code_page_loses_its_letters_or_is_named() {
        let titled = |title: &[u8]| [b"{\"title\": \"", title, b"\",", &RUN.as_bytes()[1..]].concat();
        assert_eq!(parse(&titled(b"Z\xfcrich")).unwrap().runs[0].title.as_deref(), Some("Z\u{fffd}rich"));
        assert_eq!(rates(&titled(b"Z\xfcrich")), Ok(vec![9e9]));
        // In Shift JIS, a character's second byte can be a backslash.
        assert!(rates(&titled(b"\x95\\x")).unwrap_err().contains("convert it to UTF-8"));
    }

    #[test]
    fn what_other_tools_make_of_the_json_is_read() {
        let saved = format!("{{\"ringperf_result\": 1.0, \"runs\": [{RUN}]}}");
        assert_eq!(rates(saved.as_bytes()), Ok(vec![9e9]));
        let line = RUN.replace(['\n', '\t'], "");
        assert_eq!(rates(format!("[{line},{line}]").as_bytes()), Ok(vec![9e9, 9e9]));
        assert_eq!(rates(RUN.replace("9e9", "\"9e9\"").replace("[]", "null").as_bytes()), Ok(vec![9e9]));
    }

    #[test]
    fn events_and_their_document_are_one_run() {
        let events = "{\"event\":\"start\",\"data\":{\"test_start\": {\"protocol\": \"TCP\"}}}\n\
            {\"event\":\"end\",\"data\":{\"sum_received\":{\"bits_per_second\":9e9}}}\n";
        assert_eq!(rates(format!("{events}{RUN}{RUN}").as_bytes()), Ok(vec![9e9, 9e9]));
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn a_file_cut_anywhere_is_called_truncated(length in 1..RUN.len() - 1) {
            let problem = rates([RUN, &RUN[..length]].concat().as_bytes()).unwrap_err();
            prop_assert!(problem.contains("truncated"), "{}", problem);
        }
    }
}

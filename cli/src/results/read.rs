//! Finds the runs in a file: a saved result, or iperf3's JSON as people keep it.

use std::path::Path;

use ringperf_engine::decode_text;
use serde_json::{Value, json};

use super::{MARK, Run, VERSION};
use crate::failure::Failure;

/// A run's document, or why there is none.
type Found = Result<Value, String>;

/// The runs of a file, and warnings about what was passed over.
pub fn read(path: &Path) -> Result<(Vec<Run>, Vec<String>), Failure> {
    let bytes = std::fs::read(path).map_err(|cause| Failure::file("read", path, &cause))?;
    let (runs, warnings) =
        parse(&bytes).map_err(|problem| Failure::other(format_args!("'{}' {problem}", path.display())))?;
    Ok((
        runs,
        warnings
            .into_iter()
            .map(|warning| format!("an earlier run in '{}' is left out: it {warning}", path.display()))
            .collect(),
    ))
}

pub fn parse(bytes: &[u8]) -> Result<(Vec<Run>, Vec<String>), String> {
    let text = decode_text(bytes).replace("\r\n", "\n").replace('\r', "\n");
    let found =
        documents(&text).into_iter().map(|document| Run::of(&document?).ok_or_else(|| NO_TOTALS.to_owned()));
    let mut found: Vec<_> = found.collect();
    // A gate must not pass on older runs when the newest one is missing.
    let last =
        found.pop().ok_or("holds no result; expected a file from --save, or the JSON of iperf3 -J")??;
    let warnings = found.iter().filter_map(|run| run.as_ref().err().cloned()).collect();
    Ok((found.into_iter().flatten().chain([last]).collect(), warnings))
}

const NO_TOTALS: &str =
    "holds a run without a receiver's totals; run the test again, and keep the client's JSON";

/// The start of the first line, from `from` on, that begins with a brace.
fn next_object(text: &str, from: usize, indented_too: bool) -> Option<usize> {
    let mut offset = from;
    for line in text[from..].split_inclusive('\n') {
        let content = if indented_too { line.trim_start() } else { line };
        if content.starts_with('{') {
            return Some(offset + line.len() - content.len());
        }
        offset += line.len();
    }
    None
}

fn documents(text: &str) -> Vec<Found> {
    let (mut found, mut streamed) = (Vec::new(), None);
    let mut next = next_object(text, 0, true);
    while let Some(start) = next {
        let mut values = serde_json::Deserializer::from_str(&text[start..]).into_iter::<Value>();
        next = match values.next() {
            Some(Ok(value)) => {
                take(value, &mut streamed, &mut found);
                next_object(text, start + values.byte_offset(), true)
            }
            Some(Err(error)) => {
                let line = text[..start].matches('\n').count() + error.line();
                let how = if error.is_eof() { "is truncated" } else { "is truncated or damaged" };
                found.push(Err(format!(
                    "{how} at line {line}; the run that wrote it did not finish, so run it again"
                )));
                streamed = None;
                text[start..].find('\n').and_then(|end| next_object(text, start + end + 1, false))
            }
            None => None,
        };
    }
    found.extend(streamed.map(|_| Err(UNFINISHED_STREAM.to_owned())));
    found
}

const UNFINISHED_STREAM: &str = "is truncated: its stream of events has no end; run the test again";

fn checked(document: Value) -> Found {
    match document.get("error") {
        Some(error) => Err(format!(
            "is from a failed run ({}); run the test again",
            error.as_str().unwrap_or("no reason given")
        )),
        None => Ok(document),
    }
}

/// `streamed` is the document that `--json-stream` events are building.
fn take(mut value: Value, streamed: &mut Option<Value>, found: &mut Vec<Found>) {
    if let Some(version) = value.get(MARK) {
        return match (version.as_u64(), value["runs"].as_array()) {
            (Some(1..=VERSION), Some(runs)) => found.extend(runs.iter().cloned().map(checked)),
            (Some(1..=VERSION), None) => found.push(Err("is damaged: it has no runs".to_owned())),
            _ => found.push(Err(format!(
                "has format version {version}, and this ringperf reads up to {VERSION}; upgrade it"
            ))),
        };
    }
    let Some(event) = value.get("event").and_then(Value::as_str).map(str::to_owned) else {
        // With --json-stream-full-output, the document repeats the events before it.
        let repeats = |last: &Found| {
            last.as_ref().is_ok_and(|last| last.get("streamed").is_some() && last["start"] == value["start"])
        };
        if found.last().is_some_and(repeats) {
            found.pop();
        }
        return found
            .extend((value.get("end").is_some() || value.get("error").is_some()).then(|| checked(value)));
    };
    if event == "start" && streamed.take().is_some() {
        found.push(Err(UNFINISHED_STREAM.to_owned()));
    }
    let (document, data) =
        (streamed.get_or_insert_with(|| json!({ "streamed": true, "intervals": [] })), value["data"].take());
    match event.as_str() {
        "interval" => document["intervals"]
            .as_array_mut()
            .into_iter()
            .for_each(|intervals| intervals.push(data.clone())),
        "start" | "error" => document[&event] = data,
        "end" => {
            (document["ringperf"], document["end"]) = (data["ringperf"].clone(), data);
            found.extend(streamed.take().map(checked));
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const RUN: &str = "{\n\t\"start\":\t{\"test_start\": {\"protocol\": \"TCP\"}},\n\t\"intervals\":\t[],\n\t\"end\":\t{\n\
        \t\t\"sum_received\":\t{\"bits_per_second\": 9e9}\n\t}\n}\n";
    const FAILED: &str = "{\"start\": {}, \"end\": {}, \"error\": \"unable to connect\"}\n";

    fn rates(bytes: &[u8]) -> Result<Vec<f64>, String> {
        parse(bytes).map(|(runs, _)| runs.iter().map(|run| run.ways[0].rate.unwrap()).collect())
    }

    #[test]
    fn files_are_read_as_people_keep_them() {
        let kept =
            format!("\u{feff}warning: UDP block size {{1470}} exceeds TCP MSS\n{RUN}iperf3: note\n{RUN}")
                .replace('\n', "\r\n");
        let little: Vec<u8> = kept.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = kept.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [kept.as_bytes(), &little, &little[2..], &big] {
            assert_eq!(rates(bytes), Ok(vec![9e9, 9e9]));
        }
    }

    #[test]
    fn a_stream_of_events_is_one_run() {
        let start = "{\"event\":\"start\",\"data\":{}}\n";
        let end = "{\"event\":\"end\",\"data\":{\"sum_received\":{\"bits_per_second\":5}}}\n";
        assert_eq!(rates(format!("{start}{end}").as_bytes()), Ok(vec![5.0]));
        assert!(rates(start.as_bytes()).unwrap_err().contains("truncated"));
    }

    #[test]
    fn a_failed_run_is_an_error_if_it_is_the_last_and_else_a_warning() {
        assert!(
            rates(format!("{RUN}{FAILED}").as_bytes())
                .unwrap_err()
                .contains("failed run (unable to connect)")
        );
        let (runs, warnings) = parse(format!("{FAILED}{}\n{RUN}", &RUN[..70]).as_bytes()).unwrap();
        assert_eq!((runs.len(), warnings.len()), (1, 2));
    }

    #[test]
    fn a_later_format_is_not_guessed_at() {
        assert!(rates(b"{\"ringperf_result\": 2, \"runs\": []}").unwrap_err().contains("upgrade"));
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

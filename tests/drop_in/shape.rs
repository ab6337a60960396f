//! The shape of a report: its lines, with the numbers masked.

use std::sync::LazyLock;

use regex_lite::Regex;

use crate::support::*;

/// A file of `tests/data/drop-in`, without its comments.
pub fn data(name: &str) -> String {
    let path = format!("{}/../tests/data/drop-in/{name}", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(path).unwrap();
    text.lines().filter(|line| !line.starts_with("# ")).map(|line| format!("{line}\n")).collect()
}

/// The rows of a table whose columns have ` | ` between them.
pub fn rows(table: &str) -> impl Iterator<Item = Vec<&str>> {
    table.lines().filter(|line| !line.is_empty()).map(|line| line.split(" | ").map(str::trim).collect())
}

/// Each pattern, and what takes its place.
static MASKS: LazyLock<Vec<(Regex, String)>> = LazyLock::new(|| {
    rows(&data("masks.txt"))
        .map(|row| (Regex::new(row[0]).unwrap(), row[1].trim_matches('"').to_owned()))
        .collect()
});

/// In these tests real iperf's threads print in any order, and the number of intervals varies.
static UNORDERED: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r" -(P|d|r|i|O)|--(full-duplex|bidir|parallel|interval|connect-only)").unwrap()
});

fn keys(value: &Value, path: &str, found: &mut Vec<String>) {
    match value {
        Value::Object(object) => {
            object.iter().for_each(|(key, value)| keys(value, &format!("{path}.{key}"), found))
        }
        Value::Array(items) => items.iter().for_each(|item| keys(item, path, found)),
        _ => found.push(path.to_owned()),
    }
}

fn shape(text: &str, flags: &str) -> Vec<String> {
    let mask = |line: &str| {
        MASKS
            .iter()
            .fold(line.to_owned(), |line, (pattern, mask)| pattern.replace_all(&line, mask).into_owned())
    };
    let mut lines: Vec<String> = text.lines().map(mask).filter(|line| line != "IGNORED").collect();
    if UNORDERED.is_match(flags) {
        lines.sort();
    }
    if UNORDERED.is_match(flags) || text.contains("Bitrate") {
        lines.dedup();
    }
    lines
}

/// How ringperf's output differs in shape from the real one. JSON may have more keys, but none may be missing.
pub fn difference(real: &str, own: &str, flags: &str) -> Option<String> {
    let is_json = real.starts_with('{');
    let [real, own] = [real, own].map(|text| {
        let mut found = Vec::new();
        let documents = serde_json::Deserializer::from_str(text).into_iter().map_while(Result::ok);
        documents.for_each(|document: Value| keys(&document, "", &mut found));
        if is_json { shape(&found.join("\n"), " -P") } else { shape(text, flags) }
    });
    let only_in = |these: &[String], those: &[String], who: &str| -> String {
        these.iter().filter(|line| !those.contains(line)).map(|line| format!("  {who}: {line:?}\n")).collect()
    };
    match (only_in(&real, &own, "real"), only_in(&own, &real, "ours")) {
        (missing, _) if is_json => Some(missing).filter(|missing| !missing.is_empty()),
        _ if real == own => None,
        (missing, extra) if missing.is_empty() && extra.is_empty() => {
            Some(format!("  real: {real:#?}\n  ours: {own:#?}\n"))
        }
        (missing, extra) => Some(missing + &extra),
    }
}

#[test]
fn a_shape_hides_numbers_and_nothing_else() {
    let row = "[  3]  0.0-10.0 sec  1.25 MBytes  1.05 Mbits/sec";
    assert_eq!(difference(row, "[ 12] 10.0-20.0 sec   999 KBytes  94.1 Gbits/sec", ""), None);
    let others =
        [row.replace("0.0-10.0", "0.00-10.00"), row.replace("bits", "Bytes"), format!("{row}\n{row}")];
    assert!(others.iter().all(|other| difference(row, other, "").is_some()));
}

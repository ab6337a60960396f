//! `compare` passes nothing for want of evidence.

use serde_json::json;

use crate::support::*;

const DIED: &str = r#"{"start":{},"intervals":[],"end":{},"error":"control socket has closed unexpectedly"}"#;

fn runs(streams: u32, megabits: &[f64]) -> String {
    let run = |megabits: &f64| {
        let start = json!({ "test_start": { "protocol": "TCP", "num_streams": streams, "blksize": 1000 } });
        format!(
            "{}\n",
            json!({ "start": start, "end": { "sum_received": { "bits_per_second": megabits * 1e6 } } })
        )
    };
    megabits.iter().map(run).collect()
}

fn compare(base: &str, new: &str, flags: &str) -> Output {
    let scratch = Scratch::new();
    run(RINGPERF, &format!("compare {} {} {flags}", scratch.write("base", base), scratch.write("new", new)))
}

#[test]
fn a_test_that_died_fails_wherever_it_is_in_the_log() {
    let (first, second) = (runs(1, &[19.0]), runs(4, &[19.0]));
    let base = format!("{first}{second}");
    compare(&base, &format!("{DIED}\n{second}"), "").exited(3).printed("FAILED: control socket has closed");
    for (new, status) in [
        (format!("{DIED}\n{second}"), 3),
        (format!("{}\n{second}", &first[..50]), 3),
        (format!("{first}{DIED}\n"), 1),
    ] {
        compare(&base, &new, "--format junit").exited(status).printed("<failure type=\"failed\"");
    }
}

#[test]
fn what_is_missing_or_unsettled_is_not_green_and_fails_strict() {
    let steady = runs(1, &[19.0; 3]);
    for (base, new, words) in [
        (steady.clone() + &runs(4, &[19.0]), steady.clone(), "missing: only in the base file"),
        (steady.clone(), runs(1, &[19.0, 9.0, 19.0]), "unsettled"),
    ] {
        let text = compare(&base, &new, "").succeeded().printed(words);
        assert!(!text.stdout.contains("No regression"), "{text}");
        compare(&base, &new, "--format junit")
            .succeeded()
            .printed("skipped=\"1\"")
            .printed("<skipped message");
        compare(&base, &new, "--format junit --strict").exited(3).printed("<failure");
    }
    compare(&steady, &steady, "--strict").succeeded().printed("No regression");
}

#[test]
fn scattered_slow_runs_are_a_regression() {
    compare(&runs(1, &[19.0, 19.1, 19.0]), &runs(1, &[10.0, 2.0, 13.0]), "").exited(3).printed("REGRESSION");
}

#[test]
fn a_search_without_a_sure_rate_fails() {
    let search = |found: bool, hidden_loss: Option<f64>| {
        let mut run: Value = serde_json::from_str(&runs(1, &[19.0])).unwrap();
        run["ringperf"]["find_rate"]["results"] = json!([{
            "frame_bytes": 1518, "packets_per_second": 1600, "wire_bits_per_second": 20e6,
            "found": found, "hidden_loss_percent": hidden_loss,
        }]);
        run.to_string()
    };
    let sure = search(true, None);
    compare(&sure, &sure, "--strict").succeeded();
    compare(&sure, &search(false, None), "").exited(3).printed("FAILED: the search found no rate");
    compare(&sure, &search(true, Some(3.0)), "").exited(3).printed("may be luck");
}

#[test]
fn a_mesh_passes_only_on_the_pairs_that_it_has() {
    let pair = |from: &str, to: &str| json!({ "from": from, "to": to, "bits_per_second": 9e9 });
    let base = json!({ "pairs": [pair("a", "b"), pair("b", "a")] }).to_string();
    let mut part = json!({ "pairs": [pair("a", "b")] });
    compare(&base, &part.to_string(), "").succeeded().printed("b -> a: rate").printed("missing");
    compare(&base, &part.to_string(), "--strict").exited(3);
    part["error"] = "the mesh was interrupted".into();
    compare(&base, &part.to_string(), "").exited(3).printed("FAILED: the mesh was interrupted");
    let failed = json!({ "from": "a", "to": "c", "round": 1, "error": "refused" });
    let grown = json!({ "pairs": [pair("a", "b"), pair("b", "a")], "failed_pairs": [failed] });
    compare(&base, &grown.to_string(), "").exited(3).printed("FAILED: refused");
}

fn titled(title: &str, streams: u32, megabits: f64) -> String {
    runs(streams, &[megabits]).replacen('{', &format!("{{\"title\":\"{title}\","), 1)
}

#[test]
fn tests_are_paired_by_their_titles() {
    let base = titled("paris", 1, 90.0) + &titled("oslo", 1, 10.0);
    let names = |new: &str, status: i32| -> Vec<String> {
        let output = compare(&base, new, "--format markdown").exited(status);
        let row = |line: &str| {
            let cells: Vec<&str> = line.split('|').map(str::trim).collect();
            Some(format!("{} {}", cells.get(1)?, cells.get(6)?))
        };
        output.stdout.lines().skip(2).filter_map(row).collect()
    };
    assert_eq!(
        names(&(titled("oslo", 1, 10.0) + &titled("paris", 1, 90.0)), 0),
        ["oslo: rate ok", "paris: rate ok"]
    );
    assert_eq!(
        names(&(titled("paris", 4, 10.0) + &titled("oslo", 1, 90.0)), 3),
        ["oslo: rate better", "paris: rate REGRESSION"]
    );
    assert_eq!(
        names(&(titled("paris", 1, 90.0) + &titled("rome", 1, 10.0)), 0),
        ["paris: rate ok", "oslo missing: only in the base file", "rome missing: only in the new file"]
    );
    // Titles that the files do not share name no tests.
    compare(&titled("cubic", 1, 90.0), &titled("bbr", 1, 50.0), "").exited(3).printed("REGRESSION");
}

#[test]
fn unnamed_tests_get_labels_that_differ() {
    let test = |rate: u32, host: &str| {
        let mut run: Value = serde_json::from_str(&runs(1, &[19.0])).unwrap();
        run["start"]["target_bitrate"] = rate.into();
        run["start"]["connecting_to"]["host"] = host.into();
        format!("{run}\n")
    };
    let file: String = (1..=11).map(|rate| test(rate, "paris")).chain([test(11, "oslo")]).collect();
    let output =
        compare(&file, &file, "--format junit").succeeded().printed("target bitrate 11, peer oslo: rate");
    let names: std::collections::HashSet<_> =
        output.stdout.lines().filter(|line| line.contains("<testcase")).collect();
    assert_eq!(names.len(), 12, "{output}");
}

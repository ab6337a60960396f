//! `trend` and `export`, on histories that are made up.

use serde_json::json;

use crate::support::*;

fn udp(title: &str, megabits: f64) -> Value {
    let received =
        json!({ "bits_per_second": megabits * 1e6, "packets": 100, "lost_percent": 0, "jitter_ms": 0.5 });
    json!({ "title": title, "start": { "test_start": { "protocol": "UDP" } }, "end": { "sum_received": received } })
}

fn died(title: &str) -> Value {
    json!({ "title": title, "start": {}, "end": {}, "error": "refused" })
}

fn result(label: &str, runs: &[Value]) -> String {
    json!({ "ringperf_result": 1, "summary": { "label": label }, "runs": runs }).to_string() + "\n"
}

fn trend(results: impl Iterator<Item = String>, flags: &str) -> Output {
    let scratch = Scratch::new();
    let files: Vec<_> =
        results.zip(0..).map(|(text, number)| scratch.write(&format!("{number}"), text)).collect();
    run(RINGPERF, &format!("trend {} {flags}", files.join(" ")))
}

#[test]
fn a_step_is_named_by_the_first_label_after_it() {
    let history = || {
        let mut random = fastrand::Rng::with_seed(27);
        (0..40).map(move |commit| {
            let bulk = if commit < 25 { 100.0 } else { 80.0 } + random.f64();
            let voice = if commit == 10 { 0.2 } else { 1.0 } + random.f64() / 100.0;
            result(
                &format!("<b>{commit}"),
                &[udp("bulk", bulk), udp("bulk", bulk + 1.0), udp("voice", voice)],
            )
        })
    };
    let scratch = Scratch::new();
    let found = json(trend(history(), &format!("-J -o {}", scratch.path("a.html"))).succeeded());
    let [step] = &found["steps"].as_array().unwrap()[..] else { panic!("{found}") };
    assert_eq!(
        ["test", "figure", "label", "previous_label"].map(|key| &step[key]),
        ["bulk", "rate", "<b>25", "<b>24"]
    );
    assert!((number(step, "change_percent") + 19.8).abs() < 0.5, "{step}");
    let page = std::fs::read_to_string(scratch.path("a.html")).unwrap();
    assert!(page.matches("<svg").count() == 6 && page.contains("&lt;b&gt;25") && !page.contains("<b>"));
    assert_eq!(json(trend([history().collect()].into_iter(), "-J")), found);
    trend(history(), "--tolerance 30%").succeeded().printed("No step in 6 figure(s) over 40 result(s).");
    trend(history().take(5), "").succeeded().printed("Nothing can be said yet");
}

#[test]
fn a_dead_or_missing_test_is_a_gap_and_no_value() {
    let history = (0..12).map(|commit| {
        let more = match commit {
            3 | 4 => vec![udp("b", 9.0), died("b")],
            6 => vec![],
            11 => vec![udp("b", 9.0), udp("b", 0.0), udp("b", 9.0)],
            _ => vec![udp("b", 9.0)],
        };
        result(&format!("c{commit}"), &[more, vec![udp("a", 5.0)]].concat())
    });
    let found = json(trend(history, "-J").exited(3));
    let gap = |label, results, error: Option<&str>| json!({ "test": "b", "figure": null, "label": label, "results": results, "error": error });
    let expected =
        [gap("c3", 2, Some("refused")), gap("c6", 1, None), gap("c11", 1, Some("nothing got through"))];
    assert_eq!((&found["gaps"], &found["steps"]), (&json!(expected), &json!([])));
}

#[test]
fn results_are_taken_in_the_order_given_or_by_date() {
    // Each has a title of its own, which then names no test.
    let newest_first = || {
        (0..8).rev().map(|day| {
            let mut run = udp(&format!("day {day}"), if day < 4 { 10.0 } else { 5.0 });
            run["start"]["timestamp"] = json!({ "timesecs": day * 86_400 });
            result(&format!("d{day}"), &[run])
        })
    };
    trend(newest_first(), "").succeeded().printed("d3").printed("+100.0%").complained("add --by-date");
    trend(newest_first(), "--by-date").succeeded().printed("d4").printed("-50.0%");
}

#[test]
fn an_export_has_each_figure_and_tells_of_a_failed_test() {
    let scratch = Scratch::new();
    let file = scratch
        .write("new", result("c", &[udp("a", 9.0), udp("a", 7.0), udp("a", 8.0), udp("b", 1.0), died("b")]));
    let export = |format: &str| {
        json(
            run(RINGPERF, &format!("export {file} --format {format}"))
                .exited(3)
                .complained("FAILED b: refused"),
        )
    };
    let bencher = export("bencher");
    let rate = json!({ "value": 8_000_000, "lower_value": 7_000_000, "upper_value": 9_000_000 });
    assert_eq!(
        (&bencher["a"]["bits-per-second"], &bencher["b"]),
        (&rate, &json!({ "failed": { "value": 1 } }))
    );
    let entries = |format: &str| -> Vec<String> {
        let entry = |entry: &Value| {
            format!("{} {} {}", entry["name"], entry["value"], entry["unit"]).replace('"', "")
        };
        export(format).as_array().unwrap().iter().map(entry).collect()
    };
    assert_eq!(
        entries("github-bigger"),
        ["a: rate 8000000 bit/s", "a: completed 1 tests", "b: completed 0 tests"]
    );
    assert_eq!(
        entries("github-smaller"),
        ["a: loss 0 %", "a: jitter 0.5 ms", "a: failed 0 tests", "b: failed 1 tests"]
    );
}

#[test]
fn a_time_that_no_answer_gave_is_not_exported_as_a_number() {
    let mut probed = udp("a", 9.0);
    probed["ringperf"]["latency"]["loaded"] = json!({ "answered": 0, "unanswered": 80 });
    let scratch = Scratch::new();
    let file = scratch.write("new", result("c", &[probed]));
    let output =
        run(RINGPERF, &format!("export {file} --format github-smaller")).exited(3).complained("no answer");
    assert!(!output.stdout.contains("null") && !output.stdout.contains("a: latency"), "{output}");
    run(RINGPERF, &format!("trend {file}")).succeeded().printed("missing: latency has no value");
}

#[test]
fn damage_fails_a_test() {
    let mut damaged = udp("a", 9.0);
    damaged["ringperf"]["damaged"] = 1.into();
    let scratch = Scratch::new();
    let file = scratch.write("new", result("c", &[damaged]));
    run(RINGPERF, &format!("export {file} --format github-bigger")).exited(3).complained("damaged");
    run(RINGPERF, &format!("trend {file}")).exited(3).printed("FAILED: data arrived damaged");
}

#[test]
fn a_joined_history_is_not_taken_for_repeats() {
    let commit = |(commit, rate): (u32, f64)| result(&format!("c{commit}"), &[udp("a", rate)]);
    let scratch = Scratch::new();
    let history = scratch.write("all", (0..).zip([9.0, 9.0, 9.0, 1.0]).map(commit).collect::<String>());
    let first = scratch.write("first", commit((0, 9.0)));
    for command in [format!("export {history} --format bencher"), format!("compare {first} {history}")] {
        run(RINGPERF, &command).exited(1).complained("under the labels 'c0' and 'c1'; give one result");
    }
    run(RINGPERF, &format!("compare {history} {first}")).succeeded().complained("base file is a history");
    let sites = scratch.write("sites", commit((0, 9.0)) + &result("other", &[udp("b", 1.0)]));
    run(RINGPERF, &format!("export {sites} --format bencher")).succeeded();
}

#[test]
fn damage_in_a_joined_history_is_named_where_it_is() {
    let sound = |label: &str| result(label, &[udp("a", 9.0)]);
    let damaged = result("c3", &[json!({ "title": "b", "start": {}, "end": {} }), udp("a", 9.0)]);
    let history = [sound("c0"), format!("{}\n", &sound("c1")[..10]), sound("c2"), damaged].concat();
    let found = json(trend([history].into_iter(), "-J").exited(3));
    let unreadable = found["gaps"].as_array().unwrap().iter().filter(|gap| gap["test"] == "unreadable run");
    let labels: Vec<_> = unreadable.map(|gap| gap["label"].as_str().unwrap()).collect();
    assert!(matches!(labels[..], [cut, "c3"] if cut.ends_with(" #2")) && found["results"] == 4, "{found}");
}

#[test]
fn a_drop_that_is_too_new_for_a_step_is_told_of() {
    let history = |last: f64| {
        let rates = [9.0, 9.1, 8.9, 9.0, 9.2, 8.8, 9.1, 9.0, last, last];
        (0..).zip(rates).map(|(commit, rate): (u32, f64)| result(&format!("c{commit}"), &[udp("a", rate)]))
    };
    trend(history(1.0), "")
        .succeeded()
        .printed("No step")
        .complained("a: rate has been far worse since 'c8': 1.000 Mbit/s against 9.000 Mbit/s");
    for last in [8.7, 90.0] {
        assert_eq!(trend(history(last), "").succeeded().stderr, "");
    }
}

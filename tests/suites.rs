//! `suite`, from its file to its reports.

use crate::support::*;

const TWO_TESTS: &str = r#"
repeat = 2
flags = "-t 0.2"

[[test]]
name = "bulk"
flags = "-P 2 -b 20M"

[[test]]
name = "voice <&|>"
flags = "-u -b 1M -l 200"
assert = "loss<=50%"
"#;

fn read(path: &str) -> String {
    std::fs::read_to_string(path).unwrap()
}

fn saved(path: &str) -> Value {
    serde_json::from_str(&read(path)).unwrap()
}

#[test]
fn a_suite_interleaves_its_tests_and_writes_every_report() {
    for program in BOTH {
        let scratch = Scratch::new();
        let file = scratch.write("suite.toml", TWO_TESTS);
        let [result, xml, markdown, html] =
            ["new.json", "a.xml", "a.md", "a.html"].map(|name| scratch.path(name));
        let flags = format!("--save {result} --label abc123 -o {xml} -o {markdown} -o {html}");
        let output = run(program, &format!("suite {file} --loopback {flags}"))
            .succeeded()
            .printed("3 of 3 checks passed");
        let order: Vec<_> =
            output.stderr.lines().filter_map(|line| line.split_once(": run ")).map(|line| line.1).collect();
        assert_eq!(order, ["1 of 2", "1 of 2", "2 of 2", "2 of 2"]);
        let document = saved(&result);
        assert_eq!(at(&document, "summary.label"), "abc123");
        assert_eq!(
            [0, 1, 2].map(|run| at(&document, &format!("runs.{run}.title"))),
            ["bulk", "bulk", "voice <&|>"]
        );
        assert!(read(&xml).contains("name=\"voice &lt;&amp;|&gt;: loss&lt;=50%\""), "{}", read(&xml));
        assert!(
            read(&markdown).contains("| voice &lt;&amp;\\|&gt; | loss&lt;=50% | PASS |"),
            "{}",
            read(&markdown)
        );
        assert!(read(&html).contains("<td>voice &lt;&amp;|&gt;<td>loss&lt;=50%"), "{}", read(&html));
        run(program, &format!("compare {result} {result} --strict")).succeeded().printed("bulk: rate");
        run(program, &format!("plot {result} -o {html}")).succeeded();
        assert!(read(&html).contains("voice &lt;&amp;|&gt;: loss&lt;=50%"));
    }
}

#[test]
fn a_search_and_requests_are_tests_too() {
    let scratch = Scratch::new();
    let file = scratch.write(
        "suite.toml",
        "[[test]]\nname = 'search'\nflags = '--find-rate -b 2M -t 0.2 --frame-sizes 256,512'\nassert = 'rate>=1K'\n\
         [[test]]\nname = 'rpc'\nflags = '--bounceback --bounceback-period 0 -t 0.2'\nassert = 'requests>=1'\n",
    );
    let output = run(RINGPERF, &format!("suite {file} --loopback --save {}", scratch.path("new.json")));
    output
        .succeeded()
        .printed("search, 256 B frames")
        .printed("search, 512 B frames")
        .printed("6 of 6 checks");
    let exported =
        json(run(RINGPERF, &format!("export {} --format bencher", scratch.path("new.json"))).succeeded());
    assert!(number(&exported, "rpc.requests-per-second.value") > 0.0);
    assert!(number(&exported, "search, 512 B frames.bits-per-second.value") > 0.0);
}

#[test]
fn a_test_that_fails_stops_no_other_and_is_never_green() {
    let (server, scratch) = (Server::start(RINGPERF, ""), Scratch::new());
    let good = "[[test]]\nname = 'good'\nflags = '-t 0.1'\n";
    let dead =
        |name: &str| format!("[[test]]\nname = '{name}'\nflags = '-p {}'\nassert = 'rate>=0'\n", free_port());
    let file = scratch.write("suite.toml", format!("{}{good}{}", dead("first"), dead("last")));
    let [result, xml] = ["new.json", "a.xml"].map(|name| scratch.path(name));
    run(RINGPERF, &format!("suite {file} -c 127.0.0.1 -p {} --save {result} -o {xml}", server.port))
        .exited(1)
        .printed("The suite FAILED: 1 of 5 checks passed");
    assert!(read(&xml).contains("tests=\"5\" failures=\"4\""), "{}", read(&xml));
    run(RINGPERF, &format!("compare {result} {result}"))
        .exited(3)
        .printed("last: run 3")
        .printed("good: rate");
    run(RINGPERF, &format!("trend {result}")).exited(3).printed("FAILED");
    let exported = json(run(RINGPERF, &format!("export {result} --format bencher")).exited(3));
    assert_eq!(
        ["first", "good", "last"].map(|test| count(&exported, &format!("{test}.failed.value"))),
        [1, 0, 1]
    );
}

#[test]
fn a_baseline_is_compared_by_name_with_each_tests_tolerance() {
    let scratch = Scratch::new();
    let [base, new, xml] = ["base.json", "new.json", "a.xml"].map(|name| scratch.path(name));
    let suite = |tests: &str, flags: &str| {
        let file = scratch.write("suite.toml", format!("flags = '-u -b 1M -l 200 -t 0.2'\n{tests}"));
        run(RINGPERF, &format!("suite {file} --loopback {flags}"))
    };
    suite("[[test]]\nname = 'a'\n[[test]]\nname = 'b'\nassert = 'rate>=1G'", &format!("--save {base}"))
        .exited(3);
    // No host is so noisy that it hides this drop. Without intervals, the tolerance alone decides.
    let mut document = saved(&base);
    for run in document["runs"].as_array_mut().unwrap() {
        run["end"]["sum_received"]["bits_per_second"] = 1e9.into();
        run["end"]["sum_received"]["jitter_ms"] = 1e6.into();
        run["intervals"] = Value::Null;
    }
    scratch.write("base.json", document.to_string());
    suite("[[test]]\nname = 'a'", &format!("--baseline {base} -o {xml}")).exited(3).printed("REGRESSION");
    assert!(read(&xml).contains("name=\"a: rate\">\n      <failure type=\"regression\""), "{}", read(&xml));
    assert!(read(&xml).contains("name=\"b\">\n      <skipped"), "{}", read(&xml));
    let lenient = "[[test]]\nname = 'a'\ntolerance = { rate = '100%' }";
    suite(lenient, &format!("--baseline {base} --save {new}")).succeeded().printed("1 missing");
    suite(lenient, &format!("--baseline {base} --strict")).exited(3);
    run(RINGPERF, &format!("compare {base} {new}")).succeeded();
    run(RINGPERF, &format!("compare {base} {new} --tolerance 5%")).exited(3);
}

#[test]
fn every_mistake_is_found_before_any_traffic() {
    let (listener, port) = tcp_listener();
    listener.set_nonblocking(true).unwrap();
    let scratch = Scratch::new();
    let good = scratch.write("good.toml", "[[test]]\nname = 'a'\n");
    let bad = scratch.write("bad.toml", "[[test]]\nname = 'a'\n[[test]]\nname = 'b'\nflags = '-P none'\n");
    let [json, xml] = ["a.json", "a.xml"].map(|name| scratch.path(name));
    for (arguments, status, cause) in [
        (bad, 2, "line 5: test 'b': invalid value 'none' for -P"),
        (format!("{good} --baseline {json}"), 1, "cannot read"),
        (format!("{good} -o {json}"), 2, "gives no format"),
        (format!("{good} -o {xml} --save {xml}"), 2, "named twice"),
        (format!("{good} --save {good}"), 2, "one of the inputs"),
        (format!("{good} -t 1"), 2, "go after --"),
    ] {
        run(RINGPERF, &format!("suite -c 127.0.0.1 -p {port} {arguments}")).exited(status).complained(cause);
    }
    assert!(listener.accept().is_err());
    run(RINGPERF, &format!("suite {good}")).exited(2).complained("-c HOST or --loopback");
}

#[test]
fn an_earlier_report_does_not_stay_green_when_nothing_is_judged() {
    let scratch = Scratch::new();
    let good = scratch.write("good.toml", "[[test]]\nname = 'a'\n");
    let bad = scratch.write("bad.toml", "[[test]]\n");
    let cut = scratch.write("cut.json", "{\"start\":");
    for (command, status, cause) in [
        (format!("suite {bad} --loopback"), 2, "has no name"),
        (format!("suite {good} --loopback --baseline {cut}"), 1, "is truncated"),
        (format!("compare {cut} {cut}"), 1, "is truncated"),
    ] {
        let xml = scratch.write("a.xml", "<testsuites tests=\"1\" failures=\"0\"/>");
        run(RINGPERF, &format!("{command} -o {xml}")).exited(status).complained(cause);
        assert!(read(&xml).contains("failures=\"1\"") && read(&xml).contains(cause), "{}", read(&xml));
    }
}

#[cfg(unix)]
#[test]
fn an_interrupted_suite_fails_what_it_left_out_and_keeps_the_old_result() {
    let scratch = Scratch::new();
    let file = scratch.write(
        "suite.toml",
        "flags = '-b 1M'\n[[test]]\nname = 'a'\nflags = '-t 0.1'\n[[test]]\nname = 'b'\nflags = '-t 60'\n[[test]]\nname = 'c'\n",
    );
    let old = scratch.write("new.json", "old");
    let suite = Host::LOCAL.start(RINGPERF3, &format!("suite {file} --loopback --save {old}"));
    suite.await_output("the second test", |output| output.stderr.contains("b: run 1"));
    suite.signal("INT");
    suite.finish().exited(1).printed("1 of 3 checks passed");
    assert_eq!(read(&old), "old");
    let partial = scratch.path("new.interrupted.json");
    run(RINGPERF, &format!("export {partial} --format bencher"))
        .exited(3)
        .complained("FAILED c: it was interrupted");
}

//! What `--save` keeps of a test that is interrupted, or that fails.

use std::fs::read_to_string;

use crate::support::*;

fn interrupted(program: &str, flags: &str) -> Output {
    let client = Host::LOCAL.start(program, &format!("--loopback -b 100K -l 500 -i 0.1 {flags}"));
    client.await_output("intervals", |output| rate_lines(output).len() >= 3);
    client.signal("INT");
    client.finish()
}

#[test]
fn an_endless_test_is_saved_and_plotted_and_passes_no_comparison() {
    for (program, flags) in [(RINGPERF, "-u"), (RINGPERF3, "--forceflush")] {
        let scratch = Scratch::new();
        let (file, page) = (scratch.path("run.json"), scratch.path("page.html"));
        // The second replaces the first, which is no complete result.
        for _ in 0..2 {
            let output = interrupted(program, &format!("{flags} -t 0 --save {file}"));
            output.succeeded().complained(&format!("'{file}', marked as interrupted"));
        }
        let saved: Value = serde_json::from_str(&read_to_string(&file).unwrap()).unwrap();
        assert!(at(&saved, "summary.interrupted") == true && at(&saved, "runs.0.ringperf.complete") == false);
        assert!(count(&saved, "runs.0.intervals.2.sum.bytes") < count(&saved, "runs.0.end.sum_sent.bytes"));
        run(RINGPERF, &format!("plot {file} -o {page}")).succeeded();
        let page = read_to_string(page).unwrap();
        assert!(page.contains(">INTERRUPTED<") && page.contains("<polyline"), "{page}");
        run(RINGPERF, &format!("compare {file} {file}")).exited(1).complained("interrupted");
    }
}

#[test]
fn a_complete_file_is_never_replaced_by_part_of_a_test() {
    let scratch = Scratch::new();
    let (file, beside) = (scratch.path("base.json"), scratch.path("base.interrupted.json"));
    run(RINGPERF, &format!("--loopback -b 100K -l 500 -t 0.2 --save {file}")).succeeded();
    let complete = read_to_string(&file).unwrap();
    interrupted(RINGPERF, &format!("-t 60 --assert rate>=1 --save {file}"))
        .exited(3)
        .complained("FAIL rate>=1: not measured: the test was interrupted")
        .complained(&format!("saved in '{beside}'"));
    run(RINGPERF, &format!("compare {file} {beside} --format junit")).exited(1).printed("<failure");
    let kept = read_to_string(&beside).unwrap();
    run(RINGPERF, &format!("-c 127.0.0.1 -p {} --save {file}", free_port()))
        .exited(1)
        .complained("nothing was saved");
    assert_eq!([&file, &beside].map(|path| read_to_string(path).unwrap()), [complete, kept]);
}

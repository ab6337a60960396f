//! Assertions, repeats and the doctor.

use crate::support::*;

#[test]
fn a_missed_threshold_exits_3() {
    for program in BOTH {
        let test = "--loopback -u -b 1M -t 0.2";
        run(program, &format!("{test} --assert rate>=1K,loss<=0%"))
            .succeeded()
            .complained("PASS rate")
            .complained("PASS loss");
        run(program, &format!("{test} --assert rate>=9G,loss<=0%"))
            .exited(3)
            .complained("FAIL rate")
            .complained("PASS loss");
    }
}

#[test]
fn a_figure_that_was_not_measured_never_passes() {
    let (listener, port) = tcp_listener();
    std::thread::spawn(move || std::io::copy(&mut listener.accept().unwrap().0, &mut std::io::sink()));
    run(RINGPERF, &format!("-c 127.0.0.1 -p {port} -n 1M --assert loss<=100%"))
        .exited(3)
        .complained("not measured");
}

#[test]
fn repeats_give_a_median_and_an_interval() {
    run(RINGPERF, "--loopback -n 1M --repeat 6").succeeded().complained("median").complained("confidence");
}

#[test]
fn latency_is_probed_idle_and_under_load() {
    for (program, transport) in [(RINGPERF, ""), (RINGPERF, "-u"), (RINGPERF3, "")] {
        let result =
            json(run(program, &format!("--loopback -J -b 1M -t 0.5 --latency {transport}")).succeeded());
        for phase in ["idle", "loaded"] {
            let times = ["p50", "p99", "max"]
                .map(|name| number(&result, &format!("ringperf.latency.{phase}.{name}_ms")));
            assert!(times[0] > 0.0 && times.is_sorted(), "{result}");
        }
    }
}

#[test]
fn piped_output_has_no_progress_line() {
    let client = run(RINGPERF, "--loopback -b 1M -t 2.2").succeeded();
    assert!(!client.stdout.contains('\r') && !client.stderr.contains('\r'), "{client}");
}

#[test]
fn the_doctor_checks_this_host() {
    let output = run(RINGPERF, "doctor 127.0.0.1").succeeded().printed("clock");
    assert!(!cfg!(target_os = "linux") || output.stdout.contains("io_uring"), "{output}");
    // Loopback has no card to ask.
    run(RINGPERF, "doctor 127.0.0.1 --strict").exited(3).printed("could not be checked");
}

#[test]
fn man_pages_and_completions_are_generated() {
    let scratch = Scratch::new();
    run(RINGPERF, &format!("manuals {}", scratch.path("share"))).succeeded();
    assert!(std::fs::read_to_string(scratch.path("share/man/ringperf3.1")).unwrap().contains("bidir"));
    assert!(std::fs::read_dir(scratch.path("share/completions")).unwrap().count() >= 6);
}

//! What a user is told when a test cannot run.

use crate::support::*;

#[test]
fn a_bad_value_is_named_with_its_flag() {
    for (flag, value) in [
        ("-t", "soon"),
        ("-l", "5X"),
        ("-P", "0x"),
        ("-p", "70000"),
        ("-f", "q"),
        ("-b", "fast"),
        ("--backend", "dpdk"),
    ] {
        let arguments = format!("-c 127.0.0.1 {flag} {value}");
        let output = run(RINGPERF, &arguments).exited(2).complained(flag).complained(value);
        assert_eq!(output.stderr.lines().count(), 1, "{output}");
        run(RINGPERF3, &arguments).exited(1).complained(value);
    }
    run(RINGPERF, "--loopback -u -l 17").exited(2).complained("18");
}

#[test]
fn a_flag_that_cannot_work_is_refused() {
    run(RINGPERF, "--loopback --l2checks").exited(2).complained("not supported");
    run(RINGPERF3, "--loopback --sctp --bounceback").exited(1).complained("SCTP");
}

#[test]
fn a_closed_port_gives_one_line() {
    for (program, transport) in [(RINGPERF, ""), (RINGPERF, "-u"), (RINGPERF3, "")] {
        let output = run(program, &format!("-c 127.0.0.1 -p {} -t 5 {transport}", free_port()))
            .exited(1)
            .complained("refused");
        assert_eq!(output.stderr.lines().count(), 1, "{output}");
    }
}

#[test]
fn a_failed_run_still_prints_json() {
    for program in BOTH {
        let result = json(run(program, &format!("-c 127.0.0.1 -p {} -J", free_port())).exited(1));
        assert!(at(&result, "error").as_str().unwrap().contains("refused"));
    }
}

#[test]
fn a_port_in_use_is_named() {
    let server = Server::start(RINGPERF, "--any");
    for (program, transport) in [(RINGPERF, ""), (RINGPERF, "-u"), (RINGPERF3, "")] {
        run(program, &format!("-s -p {} {transport}", server.port))
            .exited(1)
            .complained("in use")
            .complained(&server.port.to_string());
    }
}

#[test]
fn files_are_checked_before_any_traffic() {
    let (scratch, (listener, port)) = (Scratch::new(), tcp_listener());
    listener.set_nonblocking(true).unwrap();
    for flag in ["-F", "--save"] {
        let output = run(RINGPERF, &format!("-c 127.0.0.1 -p {port} {flag} {}", scratch.path("absent/file")));
        assert_ne!(output.complained("absent").code, Some(0));
        assert!(listener.accept().is_err());
    }
}

#[test]
fn every_unsupported_flag_has_a_row_in_the_manual() {
    let (source, page) =
        (include_str!("../cli/src/flags/classic.rs"), include_str!("../docs/compatibility.md"));
    let table = source.split_once("pub const UNSUPPORTED").unwrap().1;
    let names: Vec<&str> = table.lines().filter_map(|line| line.split('"').nth(1)).collect();
    assert!(names.len() > 10);
    names.iter().for_each(|name| assert!(page.contains(&format!("`--{name}`")), "{name}"));
}

#[test]
fn a_slip_gets_the_right_suggestion() {
    let cases = [
        (RINGPERF, "--loopback --bidir", "did you mean --full-duplex?"),
        (RINGPERF, "--loopback -O 2", "did you mean --omit?"),
        (RINGPERF, "--loopback --get-server-output", "ringperf3"),
        (RINGPERF, "--loopback --paralel 2", "did you mean --parallel?"),
        (RINGPERF, "-c 127.0.0.1:5001", "127.0.0.1 -p 5001"),
        (RINGPERF3, "-c [::1]:5201", "[::1] -p 5201"),
        (RINGPERF, "docter", "did you mean `ringperf doctor`?"),
        (RINGPERF, "127.0.0.1", "`ringperf -c 127.0.0.1`"),
        (RINGPERF, "--loopback --report-as 2.0", "2.0.5, 2.0.13, 2.1 or 2.2"),
        (RINGPERF3, "--loopback --full-duplex", "did you mean --bidir?"),
        (RINGPERF3, "--loopback -A many", "N or N,M"),
        (RINGPERF3, "--loopback -A", "N[,M]"),
    ];
    for (program, arguments, hint) in cases {
        run(program, arguments).exited(if program == RINGPERF { 2 } else { 1 }).complained(hint);
    }
}

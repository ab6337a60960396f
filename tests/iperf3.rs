//! The `ringperf3` command, between two ringperf ends.

use crate::support::*;

#[test]
fn the_report_has_the_lines_of_iperf3() {
    let client = run(RINGPERF3, "--loopback -n 1M -P 2 -T lab").succeeded();
    let client = client
        .printed("Connecting to host")
        .printed("sender")
        .printed("receiver")
        .printed("[SUM]")
        .printed("iperf Done.");
    assert!(rate_lines(&client).iter().all(|line| line.starts_with("lab:")), "{client}");
}

#[test]
fn both_directions_of_a_bidirectional_test_agree() {
    for transport in ["", "-u"] {
        let result =
            json(run(RINGPERF3, &format!("--loopback -J --bidir -P 2 -b 2M -t 0.3 {transport}")).succeeded());
        for direction in ["", "_bidir_reverse"] {
            let bytes = |end: &str| count(&result, &format!("end.sum_{end}{direction}.bytes"));
            assert!(bytes("sent") > 0 && bytes("sent") == bytes("received"), "{result}");
        }
    }
}

#[test]
fn a_json_stream_has_one_event_a_line() {
    for program in BOTH {
        let client = run(program, "--loopback --json-stream -b 1M -t 0.4 -i 0.2").succeeded();
        let mut events: Vec<String> = client
            .stdout
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()["event"].to_string())
            .collect();
        events.dedup();
        assert_eq!(events, ["\"start\"", "\"interval\"", "\"end\""]);
    }
}

#[test]
fn the_servers_output_and_the_extra_data_cross() {
    let server = Server::start(RINGPERF3, "-J");
    let result = json(
        server.client(RINGPERF3, "-J -n 1M --get-server-output --extra-data \"<b>\u{1b}[2J").succeeded(),
    );
    assert_eq!(at(&server.result(), "extra_data"), "\"<b>\u{1b}[2J");
    assert_eq!(count(&result, "server_output_json.end.sum_received.bytes"), 1 << 20);
}

#[test]
fn a_file_is_carried_whole() {
    let scratch = Scratch::new();
    let content: Vec<u8> = (0..500_000u32).map(|index| (index % 253) as u8).collect();
    let server = Server::start(RINGPERF3, &format!("-1 -F {}", scratch.path("copy")));
    server.client(RINGPERF3, &format!("-F {}", scratch.write("original", &content))).succeeded();
    server.process.finish().succeeded();
    assert!(std::fs::read(scratch.path("copy")).unwrap() == content);
}

#[test]
fn a_log_file_gathers_runs() {
    let scratch = Scratch::new();
    (0..2).for_each(|_| {
        assert_eq!(
            run(RINGPERF3, &format!("--loopback -n 1M --logfile {}", scratch.path("log"))).succeeded().stdout,
            ""
        )
    });
    assert_eq!(std::fs::read_to_string(scratch.path("log")).unwrap().matches("iperf Done.").count(), 2);
}

#[test]
#[cfg(unix)]
fn the_name_iperf3_selects_its_flags() {
    let scratch = Scratch::new();
    std::os::unix::fs::symlink(RINGPERF, scratch.path("iperf3")).unwrap();
    run(&scratch.path("iperf3"), "--loopback -k 3").succeeded().printed("iperf Done.");
}

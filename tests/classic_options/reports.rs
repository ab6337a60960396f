//! What a report shows, hides, or does without.

use super::*;

#[test]
fn a_server_that_is_asked_for_no_report_sends_nothing() {
    let server = Server::start(RINGPERF, "-u -J");
    let relay = udp_socket();
    let port = relay.local_addr().unwrap().port();
    let client =
        Host::LOCAL.start(RINGPERF, &format!("-c 127.0.0.1 -p {port} -u --no-udp-fin -b 20pps -t 1.3"));
    let onward = udp_socket();
    onward.connect(("127.0.0.1", server.port)).unwrap();
    let mut datagram = [0; 1470];
    while datagram[0] < 0x80 {
        relay.recv(&mut datagram).unwrap();
        onward.send(&datagram).unwrap();
    }
    assert!(!client.finish().succeeded().printed("Sent 26 datagrams").stdout.contains("Server Report"));
    assert_eq!(count(&server.result(), "end.sum_received.packets"), 26);
    onward.set_nonblocking(true).unwrap();
    assert!(onward.recv(&mut datagram).is_err());
    server.client(RINGPERF, "-u --no-udp-fin -n 3000 --assert loss<=1%").exited(3);
}

#[test]
fn no_output_has_a_hidden_address() {
    let server = Server::start(RINGPERF, "--any --hide-ips -e -B 127.0.0.1");
    let mut outputs = vec![run(RINGPERF, &format!("-c 127.0.0.1 -p {} --hide-ips", free_port())).exited(1)];
    for format in ["-e", "-y C", "-J", "--json-stream", "-u --report-as 2.2"] {
        outputs
            .push(server.client(RINGPERF, &format!("--hide-ips -B 127.0.0.1 -n 10K {format}")).succeeded());
    }
    outputs.push(server.process.await_text("Jitter"));
    for Output { stdout, stderr, .. } in outputs {
        let text = stdout + &stderr;
        assert!(text.contains("*.*.*.1") && !text.contains("127.0"), "{text}");
    }
}

#[test]
#[cfg(unix)]
fn times_of_day_are_local_or_in_utc() {
    for (flag, offset) in [("", "+0900:"), ("--utc", "+0000:")] {
        let mut command = Host::LOCAL.command(RINGPERF);
        command.env("TZ", "JST-9").args(format!("--loopback -n 1K -e -y C {flag}").split_whitespace());
        Process::start(command).finish().succeeded().printed(offset);
    }
}

#[test]
fn each_write_and_each_difference_in_transit_time_is_counted() {
    let flags = "--loopback --tcp-write-times -n 1M";
    run(RINGPERF, &format!("{flags} --histograms"))
        .succeeded()
        .printed(" ms (8)")
        .printed("W8(f)-PDF: bin(w=100us):cnt(8)");
    assert_eq!(count(&json(run(RINGPERF, &format!("{flags} -J"))), "ringperf.write_time.count"), 8);
    undisturbed(|| {
        let output =
            run(RINGPERF, "--loopback -u -R --jitter-histograms=50 -b 100pps --blockcount 10").succeeded();
        assert_timing!(output.stdout.contains("J8(f)-PDF: bin(w=50us):cnt(9)"), "{output}");
    });
}

#[test]
fn an_option_that_changes_nothing_says_so() {
    let warned = |flags: &str| run(RINGPERF, &format!("--loopback -n 1K {flags}")).succeeded();
    warned("--NUM_REPORT_STRUCTS 9000").complained("is not needed");
    warned("-R --skip-rx-copy --backend poll").complained("--skip-rx-copy has no effect");
    warned("--burst-size 1M").complained("--burst-size has no effect");
    warned("--incr-srcport").complained("--incr-srcport has no effect");
}

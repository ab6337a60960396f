//! Streams whose addresses count up. All of 127/8 is Linux's own.

use super::*;

/// The local and the remote end of each stream, in order.
fn ends(result: &Value) -> Vec<String> {
    let end = |stream: &Value| {
        let [local, remote] =
            ["local_host", "remote_host"].map(|key| stream[key].as_str().unwrap().to_owned());
        format!("{local}:{} {remote}:{}", stream["local_port"], stream["remote_port"])
    };
    at(result, "start.connected").as_array().unwrap().iter().map(end).collect()
}

#[test]
fn what_is_named_counts_up_and_the_rest_stays() {
    let server = Server::start(RINGPERF, "--any");
    let to = server.port;
    for transport in ["", "-u", "-R"] {
        let from = free_port();
        free_port();
        let cases = [
            ("--incr-srcip", "127.0.1.255", format!("127.0.2.0:{from} 127.0.0.1:{to}")),
            ("--incr-dstip", "127.0.3.1", format!("127.0.3.1:{from} 127.0.0.2:{to}")),
            ("--incr-dstip --incr-srcport", "127.0.4.1", format!("127.0.4.1:{} 127.0.0.2:{to}", from + 1)),
        ];
        for (flags, first, second) in cases {
            let flags = format!("{transport} {flags} -B {first}:{from} -P 2 -b 5M -n 14700 -J");
            let result = json(server.client(RINGPERF, &flags).succeeded());
            assert_eq!(ends(&result), [format!("{first}:{from} 127.0.0.1:{to}"), second], "{flags}");
            assert_eq!(count(&result, "end.sum_received.bytes"), 29_400, "{flags}");
        }
    }
    assert_eq!(server.process.output().stderr.matches("incomplete").count(), 0);
}

#[test]
fn each_stream_goes_to_its_own_port() {
    let port = free_port();
    free_port();
    let result =
        json(run(RINGPERF, &format!("--loopback -p {port} --incr-dstport -P 2 -n 10K -J")).succeeded());
    let ports = [0, 1].map(|stream| count(&result, &format!("start.connected.{stream}.remote_port")));
    assert_eq!(ports, [u64::from(port), u64::from(port) + 1]);
}

#[test]
fn addresses_that_run_out_are_refused() {
    run(RINGPERF, "-c 127.255.255.254 --incr-dstip -P 3")
        .exited(2)
        .complained("one after it for each stream");
    run(RINGPERF, "-c 127.0.0.1 -p 65535 --incr-dstport -P 2").exited(2).complained("past 65535");
    run(RINGPERF, "-c 127.0.0.1 --incr-srcip -P 2").exited(2).complained("-B");
}

#[test]
fn a_stream_that_cannot_connect_fails_the_test_but_only_stops_the_others_if_they_wait_for_it() {
    let server = Server::start(RINGPERF, "-B 127.0.0.1");
    let flags = "--incr-dstip -P 2 -n 100K";
    assert!(rate_lines(&server.client(RINGPERF, flags).exited(1)).is_empty());
    server
        .client(RINGPERF, &format!("{flags} --no-connect-sync"))
        .exited(1)
        .printed("100 KBytes")
        .complained("127.0.0.2");
}

#[test]
fn a_server_sums_by_the_address_that_streams_come_to() {
    let server = Server::start(RINGPERF, "--sum-dstip -f K");
    let sums = |output: &Output| -> Vec<String> {
        output.stdout.lines().filter(|line| line.starts_with("[SUM]")).map(str::to_owned).collect()
    };
    server.client(RINGPERF, "--incr-dstip -P 2 -n 10K").succeeded();
    server.client(RINGPERF, "-B 127.0.0.5 --incr-srcip -P 3 -b 1M -n 100K").succeeded();
    let served = server.process.await_output("a sum", |output| !sums(output).is_empty());
    assert!(matches!(&sums(&served)[..], [sum] if sum.contains(" 300 KBytes")), "{served}");
}

//! The flags of iperf 1.7 and 2, between two ringperf ends.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

#[test]
fn the_report_has_the_classic_lines() {
    let server = Server::start(RINGPERF, "-u");
    let client = server.client(RINGPERF, "-u -b 10M -n 14700 -P 2").succeeded();
    let client =
        client.printed("Sending 1470 byte datagrams").printed("Sent 10 datagrams").printed("Server Report:");
    assert_eq!(losses(&client.printed("[SUM]")), [(0, 10), (0, 10), (0, 20)]);
    server.process.await_text("[SUM]").printed("Server listening on UDP port");
}

#[test]
fn enhanced_output_names_the_engine() {
    run(RINGPERF, "--loopback -n 1M -e --backend poll")
        .succeeded()
        .printed("poll")
        .printed("clock")
        .printed("limit:");
}

#[test]
fn dual_and_tradeoff_run_both_ways() {
    let server = Server::start(RINGPERF, "--any");
    for transport in ["", "-u -b 20M -l 1024"] {
        for mode in ["-d", "-r", "-d -P 2", "-r -P 2", "--full-duplex"] {
            let back = if mode.starts_with("--") { String::new() } else { format!("-L {}", free_port()) };
            let client =
                server.client(RINGPERF, &format!("{transport} {mode} {back} -n 100K -f K")).succeeded();
            let streams = if mode.contains("-P") { 2 } else { 1 };
            let lines = rate_lines(&client).into_iter().filter(|line| line.contains(" 100 KBytes ")).count();
            assert!(lines >= 2 * streams, "{client}");
            assert!(losses(&client).iter().all(|&(lost, _)| lost == 0), "{client}");
        }
    }
}

#[test]
fn calls_back_that_start_together_carry_their_amount_to_the_byte() {
    let server = Server::start(RINGPERF, "--any");
    for mode in ["-d", "-r"] {
        for (flags, amount) in [("", 100), ("", 100_000), ("--trip-times", 300_000), ("-u -l 1000", 5000)] {
            let flags = format!("-J -P 6 {mode} -L {} -n {amount} {flags}", free_port());
            let result = json(server.client(RINGPERF, &flags).succeeded());
            let sums = ["end.sum_received.bytes", "end.sum_received_bidir_reverse.bytes"];
            assert_eq!(sums.map(|path| count(&result, path)), [6 * amount; 2], "{flags}");
        }
    }
}

#[test]
fn a_files_bytes_go_on_the_wire() {
    let (scratch, (listener, port)) = (Scratch::new(), tcp_listener());
    let content: Vec<u8> = (0..300_000u32).map(|index| (index * 7 % 251) as u8).collect();
    let file = scratch.write("input", &content);
    for source in [format!("-F {file}"), "-I".to_owned()] {
        let mut client = Host::LOCAL.start(RINGPERF, &format!("-c 127.0.0.1 -p {port} -C {source}"));
        let (mut connection, _) = listener.accept().unwrap();
        let reader = std::thread::spawn(move || {
            let mut received = Vec::new();
            connection.read_to_end(&mut received).map(|_| received).unwrap()
        });
        client.feed(if source == "-I" { &content } else { &[] });
        client.finish().succeeded().printed("293 KBytes");
        assert!(reader.join().unwrap() == content);
    }
}

#[test]
fn a_client_with_no_header_is_measured_as_plain_data() {
    let server = Server::start(RINGPERF, "-J");
    let contents = [vec![0xFF; 70_000], vec![0; 5000], b"hello".to_vec(), vec![b'a'; 37_000]];
    for (index, content) in contents.iter().enumerate() {
        TcpStream::connect(("127.0.0.1", server.port)).unwrap().write_all(content).unwrap();
        assert_eq!(count(&server.results(index + 1)[index], "end.sum_received.bytes"), content.len() as u64);
    }
}

#[test]
fn csv_has_the_fields_of_iperf_2() {
    let client = run(RINGPERF, "--loopback -u -b 10M -n 14700 -y C").succeeded();
    let rows: Vec<Vec<&str>> = client.stdout.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!((rows[0].len(), rows[0][7]), (9, "14700"));
    assert_eq!((rows[1].len(), rows[1][10], rows[1][11]), (14, "0", "10"));
}

#[test]
fn lines_can_be_left_out() {
    let client = run(RINGPERF, "--loopback -n 1M -P 3 --sum-only -x CS").succeeded();
    assert_eq!(rate_lines(&client).len(), 1, "{client}");
    assert!(!client.stdout.contains("connect"), "{client}");
}

#[test]
fn a_variable_stands_in_for_its_flag_and_is_checked() {
    let with = |name: &str, value: &str, flags: &[&str]| {
        let mut command = Host::LOCAL.command(RINGPERF);
        command.env(name, value).arg("--loopback").args(flags);
        Process::start(command).finish()
    };
    with("IPERF_NUM", "2M", &[]).succeeded().printed("2.00 MBytes");
    with("IPERF_NUM", "2M", &["-n3M"]).succeeded().printed("3.00 MBytes");
    with("TCP_WINDOW_SIZE", "big", &[]).exited(2).complained("TCP_WINDOW_SIZE").complained("big");
}

#[test]
fn a_permit_key_is_checked() {
    let server = Server::start(RINGPERF, "--permit-key=opensesame --permit-key-timeout 0");
    server.client(RINGPERF, "-n 1M --permit-key=opensesame").succeeded();
    server.client(RINGPERF, "-t 5 -b 1M --permit-key=guess").exited(1).complained("permit key");
}

#[test]
fn delay_and_response_times_are_measured() {
    for transport in ["", "-u"] {
        let result =
            json(run(RINGPERF, &format!("--loopback -J -t 0.3 -b 10M --trip-times {transport}")).succeeded());
        assert!(number(&result, "ringperf.one_way_delay.max_ms") > 0.0);
        run(RINGPERF, &format!("--loopback -t 0.3 --isochronous=50:1m,0 {transport}"))
            .succeeded()
            .printed("50.00 frames/sec");
    }
    run(RINGPERF, "--loopback -t 0.3 --bounceback=5 --histograms").succeeded().printed(" 5=").printed("-PDF");
    run(RINGPERF, "--loopback --connect-only=3").succeeded().printed("connect");
}

#[test]
fn omitted_time_is_left_out_of_the_totals() {
    let result = json(run(RINGPERF, "--loopback -J -u -b 100pps --omit 0.5 -t 0.3").succeeded());
    assert!(count(&result, "end.sum_sent.packets") < 50);
}

#[test]
fn a_client_retries_until_the_server_is_there() {
    let port = free_port();
    let client = Host::LOCAL.start(
        RINGPERF,
        &format!("-c 127.0.0.1 -p {port} -n 1M --connect-retries 200 --connect-retry-timer 0.1"),
    );
    std::thread::sleep(std::time::Duration::from_millis(200));
    run(RINGPERF, &format!("-s -p {port} -P 1")).succeeded().printed("1.00 MBytes");
    client.finish().succeeded();
}

#[test]
fn one_udp_socket_serves_every_stream() {
    let server = Server::start(RINGPERF, "-u -U");
    assert_eq!(losses(&server.client(RINGPERF, "-u -b 5M -n 14700 -P 3").succeeded()).last(), Some(&(0, 30)));
}

#[test]
fn a_server_stops_after_its_time() {
    run(RINGPERF, &format!("-s -p {} -t 0.2", free_port())).succeeded().printed("Server listening");
}

#[test]
#[cfg(unix)]
fn a_daemon_logs_to_its_file_and_reports_a_failure_to_bind() {
    struct Daemon(String);
    impl Drop for Daemon {
        fn drop(&mut self) {
            Host::LOCAL.shell(&format!("kill {}", self.0));
        }
    }
    let (scratch, port) = (Scratch::new(), free_port());
    let (log, pid) = (scratch.path("log"), scratch.path("pid"));
    run(RINGPERF, &format!("-s -D -p {port} -o {log} --pidfile {pid}")).succeeded();
    let daemon = Daemon(std::fs::read_to_string(&pid).unwrap());
    run(RINGPERF, &format!("-s -D -p {port}")).exited(1).complained("in use");
    run(RINGPERF, &format!("-c 127.0.0.1 -p {port} -n 1M")).succeeded();
    eventually("the log has the test", || std::fs::read_to_string(&log).unwrap().contains("1.00 MBytes"));
    drop(daemon);
    eventually("the pid file goes", || !std::path::Path::new(&pid).exists());
}

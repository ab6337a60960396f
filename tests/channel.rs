//! What travels on the channel between ringperf's ends, with both commands.

use crate::support::*;

fn intervals(result: &Value) -> &[Value] {
    result["intervals"].as_array().unwrap()
}

fn sum_of(result: &Value, key: &str) -> u64 {
    intervals(result).iter().map(|interval| interval["ringperf"][key].as_u64().unwrap()).sum()
}

#[test]
fn each_interval_has_the_receivers_figures_and_they_add_up() {
    // The server's own intervals are of another length, and it has no UDP port until it is asked.
    let server = Server::start(RINGPERF, "-J -i 0.5");
    for (number, program) in BOTH.into_iter().enumerate() {
        let result = json(server.client(program, "-u -b 800K -l 1000 -P 2 -t 1 -i 0.2 -J").succeeded());
        assert_eq!(intervals(&result).len(), 5, "{result}");
        assert_eq!(sum_of(&result, "packets"), result["end"]["sum_sent"]["packets"], "{result}");
        assert_eq!(sum_of(&result, "lost_packets"), 0);
        let at_server = &server.results(number + 1)[number];
        assert_eq!(at_server["intervals"][0]["sum"]["end"], 0.5);
        assert_eq!(sum_of(at_server, "packets"), sum_of(&result, "packets"));
    }
}

#[test]
fn a_stream_of_events_has_the_receivers_figures_before_the_test_ends() {
    let server = Server::start(RINGPERF, "--any");
    for program in BOTH {
        let client = server.start_client(program, "-u -t 60 -i 0.1 --json-stream");
        let output = client.await_output("an interval", |output| documents(output).len() > 2);
        let first = &documents(&output)[1]["data"]["ringperf"];
        assert!(first["received_bits_per_second"].is_u64() && first["jitter_ms"].is_number(), "{first}");
    }
}

#[test]
fn the_detailed_reports_print_the_receivers_intervals_beside_iperfs_lines() {
    for (program, details) in [(RINGPERF, "-e"), (RINGPERF3, "-V")] {
        let lines = |flags: &str| {
            let output = run(program, &format!("--loopback -u -t 0.6 -i 0.2 {flags}"));
            output.stdout.lines().filter(|line| line.contains(" s: received ")).count()
        };
        assert_eq!((lines(details), lines("")), (3, 0));
    }
}

#[test]
fn a_server_without_the_channel_leaves_the_receivers_intervals_unknown() {
    let server = Server::start(RINGPERF, "-u");
    let result = json(server.client(RINGPERF, "-u -t 0.3 -J").succeeded());
    assert_eq!(result["intervals"][0]["ringperf"]["received_bits_per_second"], Value::Null);
    assert_eq!(result["ringperf"]["complete"], true);
    let refused = server.client(RINGPERF, "-u -t 0.3 --outages");
    assert!(refused.code == Some(1) && refused.stderr.contains("-s --any"), "{refused}");
}

#[test]
fn a_server_that_counts_its_connections_keeps_doing_so() {
    let server = Server::start(RINGPERF, "--any -P 2");
    assert_eq!(json(server.client(RINGPERF, "-u -P 2 -t 0.3 -J").succeeded())["ringperf"]["complete"], true);
    assert_eq!(server.process.finish().code, Some(0));
}

#[test]
fn an_amount_means_on_the_channel_what_it_means_to_each_command() {
    for direction in ["", "-R"] {
        let bytes = |program: &str| {
            let flags = format!("--loopback -u -P 2 -l 1000 -n 10500 --title t -J {direction}");
            let flags = if program == RINGPERF { flags + " -b 10M" } else { flags };
            json(run(program, &flags).succeeded())["end"]["sum_received"]["bytes"].clone()
        };
        assert_eq!(bytes(RINGPERF), 21_000);
        assert_eq!(bytes(RINGPERF3), 11_000);
    }
}

#[test]
fn a_title_reaches_the_lines_and_both_ends_json() {
    let server = Server::start(RINGPERF, "--any -J");
    for (number, program) in BOTH.into_iter().enumerate() {
        let output = server.client(program, "-b 1M -t 0.2 --title uplink");
        assert!(output.stdout.lines().all(|line| line.starts_with("uplink:  ")), "{output}");
        assert_eq!(server.results(number + 1)[number]["title"], "uplink");
    }
}

#[test]
fn a_permit_key_holds_on_the_channel() {
    until_on_time(|| {
        let server = Server::start(RINGPERF, "-J --permit-key=sesame --permit-key-timeout 0");
        let wrong = server.client(RINGPERF, "-b 1M -t 0.2 --title t --permit-key=barley");
        assert!(wrong.code == Some(1) && wrong.stderr.contains("permit key"), "{wrong}");
        server.client(RINGPERF, "-b 1M -t 0.2 --title t --permit-key=sesame").succeeded();
        let result = server.result();
        assert_timing!(result["title"] == "t", "{result}");
    });
}

#[test]
fn iperf3s_command_has_trip_times() {
    for flags in ["", "-R", "-u", "-u -R"] {
        let result = json(
            run(RINGPERF3, &format!("--loopback --trip-times -b 2M -l 1000 -t 0.3 -J {flags}")).succeeded(),
        );
        let delay = &result["ringperf"]["one_way_delay"];
        assert!(
            delay["count"].as_u64() > Some(0) && delay["min_ms"].as_f64() > Some(-1.0),
            "{flags}: {delay}"
        );
    }
    assert!(run(RINGPERF3, "--loopback --trip-times -u -t 0.2").stderr.contains("one-way delay: "));
}

#[test]
fn iperf3s_command_has_requests_of_every_kind() {
    let server = Server::start(RINGPERF3, "-J");
    for (number, flags) in ["", "-u", "--reconnect"].into_iter().enumerate() {
        let flags =
            format!("--bounceback --bounceback-period 0 --bounceback-reply 300 -P 2 -k 40 -J {flags}");
        let result = json(server.client(RINGPERF3, &flags).succeeded());
        assert_eq!(result["ringperf"]["requests"]["answered"], 40, "{flags}: {result}");
        assert_eq!(server.results(number + 1)[number]["ringperf"]["complete"], true);
    }
}

#[test]
fn one_test_holds_groups_that_differ() {
    use ringperf_engine::{
        BitRate, ByteCount, Cancel, Client, Direction, Flow, Length, Protocol, Rate, StreamGroup, TestPlan,
        Transport,
    };
    let server = Server::start(RINGPERF, "");
    let mut voice = StreamGroup::new(Transport::Udp, Direction::Reverse);
    (voice.streams, voice.block_size) = (2, Some(ByteCount(200)));
    (voice.rate, voice.socket.tos) = (Some(Rate::Bits(BitRate(160_000))), Some(0xB8));
    for protocol in [Protocol::Classic, Protocol::Iperf3] {
        let mut plan = TestPlan::new(protocol, "127.0.0.1");
        (plan.port, plan.rate) = (server.port, Some(Rate::Bits(BitRate(4_000_000))));
        plan.length = Length::Time(std::time::Duration::from_millis(500));
        plan.groups = vec![voice.clone(), StreamGroup::new(Transport::Udp, Direction::Forward)];
        let report = Client::new(plan).unwrap().run(&Cancel::new(), |_| {}).unwrap();
        assert_eq!(report.failure, None);
        let kinds = [&report, &report.groups[0], &report.groups[1]].map(|report| {
            let direction = &report.directions[0];
            let (sent, received) = (direction.sender.as_ref().unwrap(), direction.receiver.as_ref().unwrap());
            assert!(sent.bytes == received.bytes && sent.bytes.0 > 0, "{direction:?}");
            (report.info.transport, direction.flow, report.streams.len(), report.info.socket.tos)
        });
        let expected = [
            (Transport::Tcp, Flow::Sending, 1, None),
            (Transport::Udp, Flow::Receiving, 2, Some(0xB8)),
            (Transport::Udp, Flow::Sending, 1, None),
        ];
        assert_eq!(kinds, expected);
    }
}

//! `--latency` behind policers, queues and firewalls.

use ringperf_testbed::Pair;

use super::*;

/// Matches the channel's probes, by their length.
const PROBE: &str = "udp length 53";
const PROBE_BYTES: f64 = 73.0;

/// Replaces the host's rules for incoming packets with these, which may use the sets `first_port` and `senders`.
fn rules(host: &Host, rules: &[&str]) {
    host.shell(
        "nft flush ruleset; nft add table inet t
         nft 'add chain inet t in { type filter hook input priority 0; }'
         nft 'add set inet t first_port { type inet_service; flags dynamic; size 1; }'
         nft 'add set inet t senders { type ipv4_addr; flags dynamic; }'",
    );
    for rule in rules {
        host.shell(&format!("nft 'add rule inet t in {rule}'"));
    }
}

fn probed(pair: &Pair, server: &Server, program: &str, flags: &str) -> Value {
    json(across(pair, server, program, &format!("-J --latency {flags}")).succeeded())
}

fn figure(result: &Value, path: &str) -> f64 {
    number(result, &format!("ringperf.latency.{path}"))
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_policer_shows_as_lost_probes_and_not_as_delay() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "");
    for program in BOTH {
        let policer = "meta l4proto udp limit rate 300/second burst 20 packets accept";
        rules(&pair.server, &[policer, &format!("{PROBE} counter"), "meta l4proto udp drop"]);
        let result = probed(&pair, &server, program, "-u -b 5M -l 1000 -t 1 -i 0.5");
        let unanswered = figure(&result, "idle.unanswered") + figure(&result, "loaded.unanswered");
        assert_eq!(at(&result, "ringperf.latency.method"), "udp-echo");
        assert!(
            unanswered > 0.0 && unanswered * PROBE_BYTES == counted(&pair.server, "bytes") as f64,
            "{result}"
        );
        // Below TCP's least retransmission timeout, and without this host's own delays.
        assert!(figure(&result, "loaded.p50_ms") < 100.0, "{result}");
        assert!(number(&result, "intervals.1.ringperf.latency_max_ms") <= figure(&result, "loaded.max_ms"));
    }
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn the_rise_is_in_the_direction_of_the_queue() {
    let (pair, _switch) = Pair::shaped("tbf rate 2mbit burst 4k latency 300ms");
    let server = Server::on(&pair.server, RINGPERF, "");
    for (flags, loaded, other) in [("", "forward", "reverse"), ("-R", "reverse", "forward")] {
        let result = probed(&pair, &server, RINGPERF3, &format!("-u -b 4M -l 1000 -t 1.5 {flags}"));
        let rise = |direction: &str| figure(&result, &format!("rise.{direction}.p50_ms"));
        assert!(rise(loaded) > 150.0 && rise(other) < 30.0, "{}", result["ringperf"]["latency"]);
    }
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn a_probe_behind_a_queue_of_seconds_is_late_and_not_lost() {
    let (pair, _switch) = Pair::shaped("tbf rate 500kbit burst 4k limit 1m");
    let server = Server::on(&pair.server, RINGPERF, "");
    let result = probed(&pair, &server, RINGPERF3, "-u -b 2M -l 1000 -t 1 -i 0.5");
    assert_eq!(figure(&result, "loaded.unanswered"), 0.0, "{result}");
    assert!(number(&result, "intervals.1.ringperf.latency_max_ms") > 2000.0, "{result}");
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_blackout_through_the_whole_load_is_reported_and_fails_a_gate() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "");
    rules(
        &pair.server,
        &["udp length > 500 add @senders { ip saddr }", &format!("ip saddr @senders {PROBE} counter drop")],
    );
    let flags = "-J --latency -u -b 1M -l 1000 -t 0.5 -O 1 --assert latency.max<=9s";
    let result = json(across(&pair, &server, RINGPERF3, flags).exited(3));
    assert_eq!(figure(&result, "loaded.answered"), 0.0);
    assert_eq!(figure(&result, "loaded.unanswered"), counted(&pair.server, "packets") as f64);
    assert!(at(&result, "ringperf.latency.loaded.max_ms").is_null());
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn one_dead_flow_is_named() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    rules(&pair.server, &[&format!("{PROBE} add @first_port {{ udp sport }}"), "udp sport @first_port drop"]);
    let client = across(&pair, &server, RINGPERF, "--latency -b 1M -t 1").succeeded();
    let set = pair.server.shell("nft list set inet t first_port");
    let port = set.split_whitespace().skip_while(|&word| word != "elements").nth(3).unwrap();
    client.complained(&format!("1 of 8 probe flows got no answer under load (from port {port})"));
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn probes_and_their_answers_have_the_tests_marking() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "");
    for host in [&pair.client, &pair.server] {
        filter(host, "meta l4proto udp ip dscp ef counter");
    }
    let result = probed(&pair, &server, RINGPERF3, "-S 0xB8 -b 1M -t 0.3");
    let answered = (figure(&result, "idle.answered") + figure(&result, "loaded.answered")) as u64;
    assert_eq!([counted(&pair.client, "packets"), counted(&pair.server, "packets")], [answered; 2]);
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn where_udp_is_blocked_the_probes_fall_back_and_say_so() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "");
    filter(&pair.server, "meta l4proto udp drop");
    let result = probed(&pair, &server, RINGPERF3, "-b 1M -t 0.3");
    assert_eq!(at(&result, "ringperf.latency.method"), "tcp-echo");
    assert!(at(&result, "ringperf.latency.fallback").as_str().unwrap().contains("UDP probes got no answer"));
    assert!(figure(&result, "loaded.answered") > 0.0 && at(&result, "ringperf.latency.rise").is_null());
    until_on_time(|| {
        let client = across(&pair, &server, RINGPERF, "--latency -b 1M -t 0.3").succeeded();
        assert_timing!(!client.stderr.contains("fell back to icmp"), "{client}");
        client.complained("fell back to tcp-echo");
    });
}

#[test]
fn each_kind_of_server_is_probed_in_the_best_way_that_it_has() {
    let cases = [
        ("--permit-key=sesame --permit-key-timeout 100", "--permit-key=sesame", "udp-echo", true),
        ("-u", "-u", "udp-echo", false),
        ("--any", "--full-duplex", "udp-echo", false),
    ];
    for (server_flags, flags, method, has_rise) in cases {
        until_on_time(|| {
            let server = Server::start(RINGPERF, server_flags);
            let result =
                json(server.client(RINGPERF, &format!("-J --latency -b 1M -t 0.3 {flags}")).succeeded());
            let latency = at(&result, "ringperf.latency");
            // Only the case with a rise needs the channel.
            assert_timing!(!has_rise || latency["method"] == method, "{latency}");
            assert_eq!(
                (latency["method"].as_str(), latency["rise"].is_object()),
                (Some(method), has_rise),
                "{flags}"
            );
            assert!(
                count(latency, "loaded.answered") > 0 && count(latency, "loaded.unanswered") == 0,
                "{latency}"
            );
        });
    }
}

/// That server knows nothing of the test, so it would stop answering in the middle of it.
#[test]
fn a_udp_server_that_only_shares_the_port_number_is_not_probed() {
    let server = Server::start(RINGPERF, "");
    let other = Host::LOCAL.start(RINGPERF, &format!("-s -u -p {}", server.port));
    other.await_text("listening");
    let result = json(server.client(RINGPERF, "-J --latency --full-duplex -b 1M -t 0.3").succeeded());
    assert_ne!(at(&result, "ringperf.latency.method"), "udp-echo");
}

/// iperf 2.1 can crash on the echo's connection.
#[test]
#[ignore = "needs network namespaces and nft"]
fn a_server_that_may_be_iperf_is_asked_for_a_tcp_echo_last() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "");
    let method = || {
        probed(&pair, &server, RINGPERF, "--full-duplex -b 1M -t 0.3")["ringperf"]["latency"]["method"].take()
    };
    assert_eq!(method(), "icmp");
    filter(&pair.server, "icmp type echo-request drop");
    assert_eq!(method(), "tcp-echo");
}

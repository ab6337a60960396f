//! `--find-rate` and `-P auto` on shaped links.

use ringperf_testbed::Pair;

use super::*;

#[test]
#[ignore = "needs network namespaces, tc and nftables"]
fn glitches_do_not_lower_the_found_rate() {
    undisturbed(|| {
        let (pair, _switch) = Pair::shaped("tbf rate 100mbit burst 64k latency 50ms");
        // 3 ms of every 3 s at the link's rate, starting in the first full-length trial.
        filter(&pair.server, "udp length > 1000 numgen inc mod 25000 { 9000-9024 } counter drop");
        let server = Server::on(&pair.server, RINGPERF, "--any");
        let result = json(across(&pair, &server, RINGPERF3, "-J --find-rate -b 150M -t 1").succeeded());
        let found = at(&result, "ringperf.find_rate.results.0");
        let [lower, upper] =
            ["", "upper_bound."].map(|bound| number(found, &format!("{bound}packets_per_second")));
        let capacity = 100e6 / 8.0 / (number(found, "frame_bytes") - 4.0);
        assert_timing!(
            (lower / capacity - 1.0).abs() < 0.03 && (1.0..1.02).contains(&(upper / lower)),
            "{found}"
        );
        assert!(counted(&pair.server, "packets") >= 25);
    });
}

/// What `-P auto` chose on a link of 100 Mbit/s that caps each flow, and the share of the link that it then got.
fn auto_with_cap(program: &str, cap: &str) -> (Value, f64) {
    let pair = Pair::new();
    pair.client.shell(&format!(
        "echo 40960 41215 > /proc/sys/net/ipv4/ip_local_port_range
         ip link set link0 gso_max_segs 2
         {{ echo qdisc add dev link0 root handle 1: htb
           echo class add dev link0 parent 1: classid 1:1 htb rate 100mbit burst 32k cburst 32k quantum 3028
           for port in $(seq 40960 41215); do
             class=1:$(printf %x $port)
             echo class add dev link0 parent 1:1 classid $class htb rate 8kbit ceil {cap} cburst 16k quantum 3028
             echo filter add dev link0 parent 1: prio 1 protocol ip u32 match ip sport $port 0xffff flowid $class
           done; }} | tc -batch -"
    ));
    let server = Server::on(&pair.server, RINGPERF, "--any");
    let result = json(across(&pair, &server, program, "-J -P auto -t 1.5").succeeded());
    let choice = at(&result, "ringperf.auto_streams");
    assert_timing!(number(choice, "seconds") <= 5.0 && at(choice, "stopped_by") == "no_gain", "{choice}");
    let payload = 100e6 * 1448.0 / 1514.0;
    (choice.clone(), number(&result, "end.sum_received.bits_per_second") / payload)
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn auto_fills_a_path_that_caps_each_flow() {
    undisturbed(|| {
        let (choice, share) = auto_with_cap(RINGPERF, "20mbit");
        assert_timing!((5..=8).contains(&count(&choice, "streams")) && share > 0.95, "{share} with {choice}");
    });
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn auto_takes_one_stream_where_that_fills_the_link() {
    undisturbed(|| {
        let (choice, share) = auto_with_cap(RINGPERF3, "100mbit");
        assert_timing!(count(&choice, "streams") == 1 && share > 0.95, "{share} with {choice}");
    });
}

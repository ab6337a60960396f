//! Slow links with deep queues, and lossy ones against real iperf3. The engine's simulator has many more.

use std::time::{Duration, Instant};

use ringperf_testbed::Pair;

use super::*;

/// The client's result of a test through a switch with this `tbf` on both ports.
fn through(rate: &str, queue: &str, program: &str, flags: &str) -> Value {
    let (pair, _switch) = Pair::shaped(&format!("tbf rate {rate} burst 1600 limit {queue}"));
    let server = Server::on(&pair.server, RINGPERF, "--any -J");
    let result = json(across(&pair, &server, program, &format!("-J {flags}")).succeeded());
    for end in [&result, &server.result()] {
        assert_eq!(at(end, "ringperf.complete"), true, "{program} {flags}: {end}");
    }
    result
}

#[track_caller]
fn assert_rate(result: &Value, least: f64, most: f64) {
    let rate = number(result, "end.sum_received.bits_per_second");
    assert!((least..most).contains(&rate), "{rate}: {result}");
}

/// They take their time and no CPU, so they run together.
#[test]
#[ignore = "needs network namespaces, tc, ethtool and bbr"]
fn a_slow_link_with_a_deep_queue_is_measured() {
    std::thread::scope(|scope| {
        for program in BOTH {
            scope.spawn(move || {
                let result = through("250kbit", "150k", program, "-u -t 5");
                assert_rate(&result, 230e3, 250e3);
                assert!((50.0..58.0).contains(&number(&result, "end.sum_received.lost_percent")), "{result}");
            });
            let congestion = if program == RINGPERF { "-Z" } else { "-C" };
            for algorithm in ["cubic", "bbr"] {
                let flags = format!("-t 10 {congestion} {algorithm}");
                scope.spawn(move || assert_rate(&through("128kbit", "64k", program, &flags), 115e3, 126e3));
            }
            scope.spawn(move || assert_rate(&through("512kbit", "384k", program, "-R -t 5"), 400e3, 512e3));
            scope.spawn(move || {
                let began = Instant::now();
                let result = through("32kbit", "8k", program, &format!("-t 10 -i 1 {congestion} bbr"));
                let last = at(&result, "intervals").as_array().unwrap().last().unwrap();
                assert!(began.elapsed() < Duration::from_secs(33), "{result}");
                assert!(number(last, "sum.end") > number(&result, "end.sum_sent.seconds") - 1.0, "{result}");
            });
        }
    });
}

/// This figure of each interval's sum.
fn sums(result: &Value, key: &str) -> Vec<f64> {
    let intervals = at(result, "intervals").as_array().unwrap();
    intervals.iter().map(|interval| number(interval, &format!("sum.{key}"))).collect()
}

/// Some of the streams take over half a second to drain, and some less.
#[test]
#[ignore = "needs network namespaces, tc and ethtool"]
fn summed_intervals_do_not_overlap() {
    let (pair, _switch) = Pair::shaped("tbf rate 100mbit burst 32k limit 8m");
    let server = Server::on(&pair.server, RINGPERF, "--any");
    let result = json(across(&pair, &server, RINGPERF3, "-J -P 16 -t 1 -i 0.1").succeeded());
    let (starts, ends) = (sums(&result, "start"), sums(&result, "end"));
    assert!(
        starts[1..].iter().zip(&ends).all(|(next, end)| (next - end).abs() < 0.002),
        "{starts:?} {ends:?}"
    );
}

/// The result of a test whose link falls from 500 to 10 Mbit/s, tuned as between two hosts.
fn on_a_link_that_slows_down(flags: &str) -> Value {
    let pair = Pair::new();
    let shape = |rate| format!("tc qdisc replace dev link0 root tbf rate {rate} burst 64k limit 8m");
    pair.client.shell(&format!("ip link set link0 gso_max_segs 2; {}", shape("500mbit")));
    let server = Server::on(&pair.server, RINGPERF, "--any");
    let flags = format!("-J -C cubic --tuning sendfile,notsent-lowat,rcvlowat {flags}");
    std::thread::scope(|scope| {
        scope.spawn(|| pair.client.shell(&format!("sleep 0.6; {}", shape("10mbit"))));
        json(across(&pair, &server, RINGPERF3, &flags).succeeded())
    })
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn a_senders_intervals_follow_a_link_that_slows_down() {
    undisturbed(|| {
        let rates = sums(&on_a_link_that_slows_down("-t 2.5 -i 0.25"), "bits_per_second");
        assert_timing!(rates[4..9].iter().all(|rate| (6e6..13e6).contains(rate)), "{rates:?}");
    });
}

/// With whole send buffers to drain, it takes 10 s and more.
#[test]
#[ignore = "needs network namespaces and tc"]
fn a_test_ends_soon_after_its_time_on_a_link_that_slows_down() {
    undisturbed(|| {
        let result = on_a_link_that_slows_down("-P 4 -t 2");
        assert_timing!(number(&result, "end.sum_received.seconds") < 4.5, "{result}");
    });
}

#[test]
#[ignore = "needs network namespaces, nft and iperf3"]
fn a_real_client_that_lost_a_datagram_is_sent_more_until_it_ends_the_test() {
    let pair = Pair::new();
    pair.make_datagrams_cross_alone(true);
    filter(&pair.client, "udp length 1258 numgen inc mod 1000 == 100 drop");
    let server = Server::on(&pair.server, RINGPERF3, "-J");
    let result = json(across(&pair, &server, "iperf3", "-J -u -b 1M -l 1250 -k 200 -R").succeeded());
    assert_eq!(count(&result, "end.sum_received.lost_packets"), 1, "{result}");
    assert!(count(&result, "end.sum_received.bytes") >= 200 * 1250, "{result}");
    assert_eq!(at(&server.result(), "ringperf.complete"), true);
}

#[test]
#[ignore = "needs network namespaces, nft and iperf3"]
fn a_real_servers_loss_in_the_warm_up_is_left_out() {
    // The two ends' warm-ups must end between the same two datagrams.
    undisturbed(|| {
        let pair = Pair::new();
        pair.make_datagrams_cross_alone(true);
        filter(&pair.server, "udp length 1258 numgen inc mod 10 == 3 drop");
        let _server = pair.server.start("iperf3", "-s -1");
        pair.server.await_port(5201);
        let flags = format!("-c {} -J -u -b 1M -l 1250 -t 2 -O 2", Pair::SERVER);
        let result = json(pair.client.run(RINGPERF3, &flags).succeeded());
        let counts =
            ["lost_packets", "packets"].map(|key| count(&result, &format!("end.sum_received.{key}")));
        assert_timing!(counts == [20, 200], "{result}");
    });
}

/// iperf3 3.12 blocks in the read of a whole block, and iperf 2 hangs up 2 s after its time.
#[test]
#[ignore = "needs network namespaces, tc, ethtool, iperf and iperf3"]
fn a_real_client_that_receives_over_a_slow_link_completes_its_test() {
    std::thread::scope(|scope| {
        for client in ["iperf", "iperf3"] {
            scope.spawn(move || {
                let (pair, _switch) = Pair::shaped("tbf rate 512kbit burst 1600 limit 384k");
                pair.server.shell("ip route replace 198.18.0.0/24 dev link0 congctl cubic");
                let server = Server::on(&pair.server, RINGPERF, "--any -J");
                across(&pair, &server, client, "-R -t 5").succeeded();
                let result = server.result();
                assert_eq!(at(&result, "ringperf.complete"), true, "{client}: {result}");
                if client == "iperf" {
                    let rate = number(&result, "end.sum_sent.bits_per_second");
                    assert!((400e3..512e3).contains(&rate), "{result}");
                }
            });
        }
    });
}

#[test]
#[ignore = "needs network namespaces, nft and iperf"]
fn a_real_servers_stream_is_complete_without_its_last_datagram() {
    let pair = Pair::new();
    filter(&pair.client, "udp sport 5001 @th,64,1 1 counter drop");
    let server = pair.server.start("iperf", "-s -u");
    server.await_text("UDP buffer size");
    let result = json(pair.client.run(RINGPERF, &format!("-c {} -J -u -R -t 1", Pair::SERVER)).succeeded());
    assert!(counted(&pair.client, "packets") > 0);
    assert_eq!(at(&result, "ringperf.complete"), true, "{result}");
    assert!(number(&result, "end.sum_received.seconds") < 1.4, "{result}");
}

//! UDP through a queue on the sending host.

use ringperf_testbed::Pair;

use super::*;

const ROOMY: (f64, &str) = (100e6, "burst 128k latency 50ms");
const FAST: (f64, &str) = (900e6, "burst 256k latency 5ms");
/// Shorter than iperf's send buffer, and it cuts GSO messages up.
#[cfg(not(feature = "portable"))]
const SHORT: (f64, &str) = (50e6, "burst 4k limit 60k");

fn through((rate, queue): (f64, &str), program: &str, flags: &str) -> Value {
    let pair = Pair::new();
    pair.client.shell(&format!("tc qdisc add dev link0 root tbf rate {rate} {queue}"));
    let server = Server::on(&pair.server, RINGPERF, "--any");
    // Receivers on a sender's core would preempt it between two fragments, and Linux gives such a datagram up.
    let pinned = format!("taskset -c {}", ringperf_engine::host::cores()[0]);
    let client = start_through(&pair, &server, &pinned, program, &format!("-J -u -t 1 {flags}"));
    let result = json(client.finish().succeeded());
    let size = count(&result, "start.test_start.blksize");
    let sent = count(&result, "end.sum_sent.packets");
    assert_eq!(count(&result, "end.sum_sent.bytes"), sent * size, "{flags}: {result}");
    // Two sockets can use one IP identification, and another's fragment then completes a datagram that was refused.
    let misassembled = if size > 1472 { sent / 100 } else { 0 };
    assert!(count(&result, "ringperf.duplicates") <= misassembled, "{flags}: {result}");
    result
}

fn is_held_back(shaper: (f64, &str), program: &str, flags: &str) {
    undisturbed(|| {
        let result = through(shaper, program, flags);
        let share = number(&result, "end.sum_received.bits_per_second") / shaper.0;
        let lost = number(&result, "end.sum_received.lost_percent");
        assert_timing!(
            lost < 1.0 && (0.75..1.02).contains(&share),
            "{flags}: {share} of the rate, {lost}% lost"
        );
    });
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn a_shaper_holds_every_backend_back_without_loss() {
    for backend in backends() {
        is_held_back(FAST, RINGPERF3, &format!("-b 0 -l 8192 -P 4 --backend {backend}"));
        is_held_back(ROOMY, RINGPERF, &format!("-b 0 --backend {backend}"));
    }
    is_held_back(ROOMY, RINGPERF, "-b 0 --no-offload");
}

#[test]
#[ignore = "needs network namespaces and tc"]
#[cfg(not(feature = "portable"))]
fn a_queue_shorter_than_the_send_buffers_holds_the_sender_back_too() {
    for flags in ["", "-w 4M", "-P 8", "-l 4000 -P 16"] {
        is_held_back(SHORT, RINGPERF, &format!("-b 0 {flags}"));
    }
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn a_rate_far_above_a_roomy_shapers_is_held_back_as_iperfs_is() {
    is_held_back(ROOMY, RINGPERF3, "-b 10G");
}

#[test]
#[ignore = "needs network namespaces and tc"]
#[cfg(not(feature = "portable"))]
fn what_a_short_queue_drops_of_a_paced_stream_is_sent_and_lost_at_the_sender() {
    let result = through((10e6, SHORT.1), RINGPERF3, "-b 40M --no-offload");
    let lost = count(&result, "end.sum_received.lost_packets");
    assert!(lost > 100 && count(&result, "ringperf.loss.sender") == lost, "{result}");
}

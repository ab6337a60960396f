//! What only ringperf measures: a mix of sizes, damage, and requests a second.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::relay::relay;
use crate::support::*;

/// Each frame size with its datagrams, and those lost.
#[cfg(unix)]
pub fn by_size(result: &Value) -> Vec<[u64; 3]> {
    let sizes = at(result, "ringperf.frame_sizes").as_array().unwrap();
    sizes.iter().map(|size| ["frame_bytes", "packets", "lost_packets"].map(|key| count(size, key))).collect()
}

#[cfg(unix)]
fn directions(program: &str) -> [&'static str; 3] {
    ["", "-R", if program == RINGPERF { "--full-duplex" } else { "--bidir" }]
}

#[test]
#[cfg(unix)]
fn intact_data_passes_in_every_direction() {
    for backend in backends() {
        let server = Server::start(RINGPERF, &format!("--any --backend {backend}"));
        for program in BOTH {
            for direction in directions(program) {
                for traffic in ["-n 3M -P 2", "-n 100K -l 333", "-u -b 20M -l 19 --blockcount 100"] {
                    let flags = format!("-J --verify {traffic} {direction} --backend {backend}");
                    let result = json(server.client(program, &flags).succeeded());
                    assert_eq!(count(&result, "ringperf.damaged"), 0, "{program} {flags}");
                    assert!(count(&result, "end.sum_received.bytes") >= 1900, "{program} {flags}");
                }
            }
        }
    }
}

/// Relays connections to a port, and flips the bytes at these places of what each client sends.
fn damaging_relay(to: u16, places: &'static [usize]) -> u16 {
    let (listener, port) = tcp_listener();
    std::thread::spawn(move || listener.incoming().for_each(|client| relay(client.unwrap(), to, places)));
    port
}

#[test]
fn damaged_blocks_are_counted_and_placed_and_exit_3() {
    let server = Server::start(RINGPERF, "-J");
    let port = damaging_relay(server.port, &[100_000, 100_001, 500_000]);
    for (program, header) in [(RINGPERF, 204), (RINGPERF3, 37)] {
        let flags = format!("-c 127.0.0.1 -p {port} --verify -n 1M");
        let result = json(run(program, &format!("{flags} -J")).exited(3));
        let offsets = [0, 1].map(|place| count(&result, &format!("ringperf.damaged_at.{place}.offset")));
        assert_eq!((count(&result, "ringperf.damaged"), offsets), (2, [100_000 - header, 500_000 - header]));
        run(program, &flags)
            .exited(3)
            .complained(&format!("2 block(s) of 1024 bytes; first at byte {}", 100_000 - header));
    }
    assert_eq!(count(&server.result(), "ringperf.damaged"), 2);
}

#[test]
#[cfg(unix)]
fn a_mix_keeps_its_weights_and_its_rate() {
    let server = Server::start(RINGPERF, "--any");
    for program in BOTH {
        for direction in directions(program) {
            let flags = format!("-J -u --frame-sizes imix -b 10M --blockcount 240 --verify {direction}");
            let result = json(server.client(program, &flags).succeeded());
            assert_eq!(by_size(&result), [[64, 140, 0], [570, 80, 0], [1518, 20, 0]], "{program} {flags}");
            assert_eq!(count(&result, "end.sum_received.bytes"), 20 * (7 * 18 + 4 * 524 + 1472));
            assert!(number(&result, "end.sum_sent.bits_per_second") < 10.01e6, "{result}");
        }
    }
}

#[test]
fn a_bad_mix_is_refused_before_any_traffic() {
    let cases = [
        ("-u --frame-sizes 64:7,570", "a weight"),
        ("-u --frame-sizes 64:0,570:1", "above 0"),
        ("-u --frame-sizes 64:1,64:2", "each size once"),
        ("-u --frame-sizes 63:1,570:1", "64"),
        ("-u --frame-sizes 64:999,570:998", "at most 1000"),
        ("-u --frame-sizes imix -l 100", "one size"),
        ("--frame-sizes imix", "UDP"),
    ];
    for (flags, reason) in cases {
        run(RINGPERF, &format!("-c 127.0.0.1 -p 9 {flags}")).exited(2).complained(reason);
    }
}

#[test]
#[cfg(unix)]
fn each_kind_of_request_has_a_rate_and_percentiles_that_can_be_asserted() {
    let server = Server::start(RINGPERF, "--any");
    for kind in ["", "-u", "--reconnect", "--reconnect -l 200K --bounceback-reply 300K"] {
        let flags =
            format!("--bounceback {kind} --bounceback-period 0 --bounceback-hold 2 -P 2 -t 0.2 --omit 0.3");
        let result = json(
            server.client(RINGPERF, &format!("{flags} -J --assert p50>=2ms,requests<=1000")).succeeded(),
        );
        let times =
            ["p50_us", "p99_us", "p99_9_us"].map(|key| number(&result, &format!("ringperf.requests.{key}")));
        assert!(times.is_sorted() && count(&result, "ringperf.requests.answered") >= 2, "{result}");
        let output = server.client(RINGPERF, &format!("{flags} --assert p99.9<1ms")).exited(3);
        assert!(output.to_string().contains("requests a second"), "{output}");
    }
}

#[test]
fn a_request_that_outlasts_the_test_is_answered() {
    for program in BOTH {
        let flags = "--loopback -J --bounceback --bounceback-period 0 --bounceback-hold 400 -t 0.2";
        assert_eq!(count(&json(run(program, flags).succeeded()), "ringperf.requests.answered"), 1);
    }
}

#[test]
fn a_late_reply_counts_against_the_requests_that_it_held_up() {
    // Each reply takes as long as five periods, so the wait grows throughout the test.
    let flags = "--loopback -J --bounceback=1 --bounceback-period 0.01 --bounceback-hold 50 -t 1";
    let result = json(run(RINGPERF, flags).succeeded());
    let [answered, unsent] =
        ["answered", "unsent"].map(|key| count(&result, &format!("ringperf.requests.{key}")));
    assert!(answered <= 20 && answered + unsent == 100, "{result}");
    assert!(number(&result, "ringperf.requests.p99_us") > 700_000.0, "{result}");
}

#[test]
fn a_request_on_its_own_connection_is_answered_only_within_an_admitted_test() {
    let server = Server::start(RINGPERF, "--max-duration 2");
    let mut stranger = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    stranger.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    stranger.write_all(&[&b"RPF1\0\0\0\x03"[..], &[7; 56]].concat()).unwrap();
    assert_eq!(stranger.read(&mut [0; 100]).unwrap(), 0);
    server.client(RINGPERF, "--bounceback --reconnect -t 5").exited(1).complained("duration");
    let slow = Server::start(RINGPERF, "--max-rate 1M");
    let flags = "--bounceback --reconnect --bounceback-period 0 -l 100K -t 30";
    slow.client(RINGPERF, flags).exited(1).complained("limit on a test's rate");
}

#[test]
#[ignore = "needs iperf and iperf3"]
fn a_real_server_is_refused_with_the_reason() {
    let cases = [
        ("iperf", "", RINGPERF, "--verify"),
        ("iperf", "", RINGPERF, "--bounceback --reconnect"),
        ("iperf", "-u", RINGPERF, "-u --bounceback"),
        ("iperf", "-u", RINGPERF, "-u --frame-sizes imix"),
        ("iperf3", "", RINGPERF3, "--verify"),
        ("iperf3", "", RINGPERF3, "-u --frame-sizes imix"),
    ];
    let servers = cases.map(|(real, flags, ..)| Server::real(real, flags));
    let clients =
        servers.iter().zip(cases).map(|(server, (.., program, flags))| server.start_client(program, flags));
    for client in clients.collect::<Vec<_>>() {
        let output = client.finish().exited(1).complained("needs ringperf at the far end");
        assert!(rate_lines(&output).is_empty(), "{output}");
    }
}

//! The evidence by which a stream's techniques are chosen.

use ringperf_testbed::Pair;

use super::*;

/// The receiver's techniques in each direction, with each command.
#[track_caller]
fn assert_receivers_use(pair: &Pair, server: &Server, technique: &str) {
    for program in BOTH {
        for flags in ["-J -n 1M", "-J -n 1M -R"] {
            let result = json(across(pair, server, program, flags).succeeded());
            assert_eq!(
                *at(&result, "ringperf.tuning.receiver"),
                serde_json::json!([technique]),
                "{program} {flags}"
            );
        }
    }
}

#[test]
#[ignore = "needs network namespaces and ethtool"]
fn a_tcp_receiver_does_not_nap_behind_a_receive_queue() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    assert_receivers_use(&pair, &server, "naps");
    pair.on_both("ethtool -K link0 tso off gro on");
    assert_receivers_use(&pair, &server, "rcvlowat");
}

/// A container behind a card sees a plain veth too.
#[test]
#[ignore = "needs network and mount namespaces"]
fn a_tcp_receiver_does_not_nap_if_its_sender_runs_on_another_kernel() {
    let (pair, scratch) = (Pair::new(), Scratch::new());
    let boot_id = scratch.write("boot_id", "11111111-2222-4333-8444-555555555555\n");
    let script = scratch
        .write("run", format!("mount --bind {boot_id} /proc/sys/kernel/random/boot_id && exec \"$@\""));
    let server =
        Server::launch(|own| pair.server.start("unshare", &format!("-m sh {script} {RINGPERF} {own} --any")));
    assert_receivers_use(&pair, &server, "rcvlowat");
}

/// The mean size of the packets that left the client for an IPv6 test, and the sender's techniques.
fn packets_and_techniques(pair: &Pair, server: &Server, flags: &str) -> (u64, String) {
    let sent = || {
        let link: serde_json::Value =
            serde_json::from_str(&pair.client.shell("ip -s -j link show link0")).unwrap();
        ["bytes", "packets"].map(|unit| count(&link, &format!("0.stats64.tx.{unit}")))
    };
    let before = sent();
    let flags = format!("-c {} -p {} -J -C cubic -n 300M {flags}", Pair::SERVER_V6, server.port);
    let result = json(pair.client.run(RINGPERF3, &flags).succeeded());
    let after = sent();
    ((after[0] - before[0]) / (after[1] - before[1]), at(&result, "ringperf.tuning.sender").to_string())
}

#[test]
#[ignore = "needs network namespaces, and BIG TCP"]
fn big_tcp_gets_packets_that_sendfile_could_not_build() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any -V");
    assert!(packets_and_techniques(&pair, &server, "").1.contains("sendfile"));
    pair.on_both("ip link set link0 gso_max_size 185000 gro_max_size 185000");
    let (size, techniques) = packets_and_techniques(&pair, &server, "");
    assert!(size > 100_000 && !techniques.contains("sendfile"), "{size} bytes with {techniques}");
    let over_ipv4 = json(across(&pair, &server, RINGPERF3, "-J -C cubic -n 1M").succeeded());
    assert_eq!(at(&over_ipv4, "ringperf.tuning.sender.0"), "sendfile");
}

#[test]
fn a_removed_technique_is_accepted_with_a_warning() {
    let server = Server::start(RINGPERF, "--any");
    for program in BOTH {
        let output = server.client(program, "-J -n 1M --tuning blocking-writes,notsent-lowat").succeeded();
        assert!(output.stderr.contains("--tuning blocking-writes has no effect"), "{output}");
        assert_eq!(*at(&json(output), "ringperf.tuning.sender"), serde_json::json!(["notsent-lowat"]));
        assert!(!server.client(program, "-n 1M --tuning auto").succeeded().stderr.contains("no effect"));
    }
}

#[test]
fn plain_tuning_reaches_the_receiver_of_datagrams_too_small_for_the_settings() {
    let server = Server::start(RINGPERF, "--any");
    let result = json(server.client(RINGPERF, "-J -u -l 64 -n 6400 --tuning plain").succeeded());
    assert_eq!(*at(&result, "ringperf.tuning.receiver"), serde_json::json!([]), "{result}");
    assert_eq!(count(&result, "end.sum_received.packets"), 100, "{result}");
}

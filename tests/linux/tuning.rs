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

#[test]
#[ignore = "needs network namespaces and bbr"]
fn only_a_sender_that_uses_bbr_blocks_in_its_writes() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for (program, flag) in [(RINGPERF, "-Z"), (RINGPERF3, "-C")] {
        for (congestion, blocks) in [("bbr", true), ("cubic", false)] {
            for direction in ["", "-R"] {
                let flags = format!("-J -n 1M {flag} {congestion} {direction}");
                let result = json(across(&pair, &server, program, &flags).succeeded());
                let techniques = at(&result, "ringperf.tuning.sender").as_array().unwrap();
                assert_eq!(techniques.contains(&"blocking-writes".into()), blocks, "{program} {flags}");
            }
        }
    }
}

#[test]
fn plain_tuning_reaches_the_receiver_of_datagrams_too_small_for_the_settings() {
    let server = Server::start(RINGPERF, "--any");
    let result = json(server.client(RINGPERF, "-J -u -l 64 -n 6400 --tuning plain").succeeded());
    assert_eq!(*at(&result, "ringperf.tuning.receiver"), serde_json::json!([]), "{result}");
    assert_eq!(count(&result, "end.sum_received.packets"), 100, "{result}");
}

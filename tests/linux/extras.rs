//! Mixes, damage and requests, across a link on which the test drops or rewrites packets.

mod marks;
mod outages;

use ringperf_testbed::Pair;

use super::*;
use crate::extras::by_size;

#[test]
#[ignore = "needs network namespaces, nft and ethtool"]
fn the_damage_is_what_the_rule_rewrote() {
    let pair = Pair::new();
    pair.on_both("ethtool -K link0 tso off gso off tx-udp-segmentation off");
    let server = Server::on(&pair.server, RINGPERF, "--any");
    // The four bytes at offset 200 of a UDP payload, and some of a segment. Neither rule meets a control message.
    let kinds = [
        ("-u -b 50M -l 1000 --blockcount 500", "udp length 1008 @th,224,64 != 0 @th,1664,32 != 0"),
        ("-n 2M -b 100M", "meta l4proto tcp ip length 1500 @th,256,8 != 0x7b @th,1664,32 != 0"),
    ];
    for (program, reverse) in [(RINGPERF, ""), (RINGPERF, "-R"), (RINGPERF3, ""), (RINGPERF3, "-R")] {
        for (traffic, packets) in kinds {
            let receiver = if reverse.is_empty() { &pair.server } else { &pair.client };
            filter(
                receiver,
                &format!(
                    "{packets} numgen inc mod 50 == 7 counter @th,1664,16 set 0x5555 @th,1680,16 set 0x5555"
                ),
            );
            let result =
                json(across(&pair, &server, program, &format!("-J --verify {traffic} {reverse}")).exited(3));
            let (damaged, rewritten) = (count(&result, "ringperf.damaged"), counted(receiver, "packets"));
            if traffic.contains("-u") {
                let first = at(&result, "ringperf.damaged_at.0");
                assert_eq!(
                    (damaged, count(first, "datagram"), count(first, "offset") / 4),
                    (rewritten, 7, 50)
                );
                assert_eq!((rewritten, count(&result, "end.sum_received.lost_packets")), (10, 0));
            } else {
                // Four bytes can lie across two blocks.
                assert!(
                    rewritten >= 10 && (rewritten..=rewritten + 3).contains(&damaged),
                    "{rewritten}: {result}"
                );
            }
            receiver.shell("nft flush ruleset");
        }
    }
}

#[test]
#[ignore = "needs network namespaces, nft and ethtool"]
fn the_loss_of_each_size_is_exact_and_shows_a_small_mtu() {
    let pair = Pair::new();
    pair.make_datagrams_cross_alone(true);
    let server = Server::on(&pair.server, RINGPERF, "--any");
    let mix = "-J -u --frame-sizes imix --blockcount 1200";
    for (program, flags) in
        [(RINGPERF, "-b 20M"), (RINGPERF, "-b 0"), (RINGPERF3, "-b 20M"), (RINGPERF3, "-b 0")]
    {
        filter(&pair.server, "udp length 532 numgen inc mod 10 == 9 drop");
        let result = json(across(&pair, &server, program, &format!("{mix} {flags}")).succeeded());
        let sizes = by_size(&result);
        assert_eq!(
            sizes.iter().map(|size| size[2]).collect::<Vec<_>>(),
            [0, sizes[1][1] / 10, 0],
            "{result}"
        );
        assert_eq!(sizes.iter().map(|size| size[1]).sum::<u64>(), 1200);
        assert_eq!(count(&result, "end.sum_received.lost_packets"), sizes[1][2]);
    }
    filter(&pair.server, "udp length 26 drop");
    let result = json(across(&pair, &server, RINGPERF, &format!("{mix} -b 20M")).succeeded());
    assert_eq!(by_size(&result), [[64, 700, 700], [570, 400, 0], [1518, 100, 0]], "{result}");
    filter(&pair.server, "udp length > 100 drop");
    across(&pair, &server, RINGPERF3, "-u --verify -t 0.2").exited(1).complained("no data arrived");
    pair.server.shell("nft flush ruleset");
    for narrow in [&pair.server, &pair.client] {
        narrow.shell("ip link set link0 mtu 1400");
        for program in BOTH {
            let result = json(across(&pair, &server, program, &format!("{mix} -b 20M")).succeeded());
            assert_eq!(by_size(&result), [[64, 700, 0], [570, 400, 0], [1518, 100, 100]], "{result}");
        }
    }
    let search = across(&pair, &server, RINGPERF, "--find-rate --frame-sizes imix -b 10M -t 0.2");
    search.exited(3).printed("frames of 1518 bytes do not fit the path's MTU of 1400");
}

#[test]
#[ignore = "needs network namespaces and tcpdump"]
fn a_capture_shows_the_mix_evenly_interleaved() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    let filter = format!("udp[12:4] != 0x52504631 and dst {}", Pair::SERVER);
    let capture =
        pair.server.start("tcpdump", &format!("-i link0 -Z root -n -q -c 120 --immediate-mode {filter}"));
    capture.await_output("the capture starts", |said| said.stderr.contains("listening on"));
    across(&pair, &server, RINGPERF, "-u --frame-sizes imix -b 5M --blockcount 120").succeeded();
    let lines = capture.finish().stdout;
    let frames = lines.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap() + 46);
    assert_eq!(frames.collect::<Vec<_>>(), [64, 570, 64, 64, 570, 64, 1518, 64, 570, 64, 570, 64].repeat(10));
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn lost_requests_are_counted_without_a_stall() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    // A request or a reply has a number that is not negative.
    for dropper in [&pair.server, &pair.client] {
        filter(dropper, "udp length 108 @th,64,8 < 128 numgen inc mod 10 == 5 counter drop");
        let flags = "-J -u --bounceback --bounceback-period 0 --blockcount 2000";
        let result = json(across(&pair, &server, RINGPERF, flags).succeeded());
        let counts = ["answered", "lost"].map(|key| count(&result, &format!("ringperf.requests.{key}")));
        assert_eq!((counts, counted(dropper, "packets")), ([1800, 200], 200));
        dropper.shell("nft flush ruleset");
    }
}

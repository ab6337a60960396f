//! The XDP backend on igb, where it sends without a copy.

use super::*;
use crate::linux::xdp::{XDP, assert_valid_frames, sent_and_lost, through_sockets};
use crate::linux::{counted, filter};

/// A figure of `ethtool -S`, which the card itself counts.
fn card_count(host: &Host, name: &str) -> u64 {
    host.shell(&format!("ethtool -S link0 | awk '$1 == \"{name}:\" {{ print $2 }}'")).trim().parse().unwrap()
}

/// A server that has waited for its link.
fn xdp_server(pair: &Pair) -> Server {
    Server::launch(|own| {
        let server = pair.server.start(RINGPERF, &format!("{own} --any {XDP}"));
        server.await_text("listening");
        server
    })
}

#[test]
#[ignore = "boots an emulated machine"]
fn frames_sent_without_a_copy_are_valid_and_agree_with_the_card_and_a_rule() {
    Guest::IGB.run(|| {
        let pair = Pair::cabled(Driver::Igb);
        // GRO would join datagrams before the rule and the capture see them.
        for (host, own) in [(&pair.client, 1), (&pair.server, 2)] {
            host.shell(&format!(
                "ip link add link link0 name tagged up type vlan id 7; ip address add 198.19.0.{own}/24 dev tagged
                 ethtool -K link0 rxvlan off gro off"
            ));
        }
        // This server's side sends and receives past its sockets, so its peer's kernel sees every frame.
        let server = xdp_server(&pair);
        server.process.await_text("restarts the link of link0");
        let client = |address: &str, flags: &str| {
            let flags = format!("-c {address} -p {} -J -u -b 500K {flags}", server.port);
            json(pair.client.run(RINGPERF3, &flags).succeeded())
        };

        filter(&pair.client, "udp length 26 numgen inc mod 10 == 3 counter drop");
        let before = card_count(&pair.server, "tx_packets");
        let result = client(Pair::SERVER, "-R -l 18 -k 2000");
        assert_eq!((sent_and_lost(&result), counted(&pair.client, "packets")), ((2000, 200), 200), "{result}");
        // The rest is the control connection.
        let by_card = card_count(&pair.server, "tx_packets") - before;
        assert!((2000..2100).contains(&by_card), "{by_card}");

        let frames = [
            (Pair::SERVER, "udp and greater 140", "198.18.0.2."),
            (Pair::SERVER_V6, "udp and greater 160", "fd00::2."),
            ("198.19.0.2", "vlan and udp and greater 140", "vlan 7,"),
        ];
        for (address, only, expected) in frames {
            assert_valid_frames(&pair.client, only, &[expected], || {
                assert_eq!(sent_and_lost(&client(address, "-R -l 101 -k 100 --verify")), (100, 0));
            });
        }

        // The other way, with a known number of drops before the cable.
        pair.client.shell(
            "nft 'add chain inet t out { type filter hook output priority 0; }'
             nft 'add rule inet t out udp length 26 numgen inc mod 10 == 3 drop'",
        );
        let before = card_count(&pair.server, "rx_packets");
        let result = client("198.19.0.2", "-l 18 -k 2000 --no-offload");
        assert_eq!(sent_and_lost(&result), (2000, 200), "{result}");
        let by_card = card_count(&pair.server, "rx_packets") - before;
        assert!((1800..1900).contains(&by_card) && through_sockets(&pair.server) < 100, "{by_card}");
        pair.client.shell("nft flush ruleset");

        let result = client(Pair::SERVER, "-R -b 0 -l 18 -k 20000");
        let (sent, lost) = sent_and_lost(&result);
        assert!(sent == 20_000 && lost < sent && count(&result, "ringperf.loss.sender") == 0, "{result}");
        assert!(pair.server.run(RINGPERF, "doctor").stdout.contains("zero copy, 2 transmit queue(s)"));

        // Both ends bind both queues, so every frame is received into their memory. These fill the MTU. With
        // fixed ports the server does not wait for the client's streams, so a queue that is bound late loses some.
        // They all fit the card's ring, however long the emulator pauses.
        let flags = format!("-b 10M -l 1472 -k 200 -P 2 --bidir --cport 7000 --verify {XDP}");
        let result = client(Pair::SERVER, &flags);
        assert!(result["ringperf"]["backend"] == "xdp" && !result.to_string().contains("copy mode"), "{result}");
        for sum in ["sum_received", "sum_received_bidir_reverse"] {
            let counts = ["bytes", "lost_packets"].map(|name| count(&result, &format!("end.{sum}.{name}")));
            assert_eq!(counts, [200 * 1472, 0], "{result}");
        }

        let said = server.process.kill().to_string();
        assert!(!said.contains("copy mode"), "{said}");
        assert!(!pair.server.shell("ip link show link0").contains("xdp"));
    });
}

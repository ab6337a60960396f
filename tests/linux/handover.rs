//! Streams reach their test through a crowd, a NAT pool or a shortage, or both ends are told why not.

use ringperf_testbed::Pair;

use super::*;

#[test]
#[ignore = "needs network namespaces"]
fn five_hundred_udp_streams_lose_nothing_inside_the_server() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "-u");
    for _ in 0..4 {
        let flags = "-J -i 0 -u -P 500 -l 1400 -b 200K --blockcount 4 --no-offload";
        until_on_time(|| {
            let result = json(across(&pair, &server, RINGPERF, flags).succeeded());
            let [sent, lost, duplicates] = ["end.sum.packets", "end.sum.lost_packets", "ringperf.duplicates"]
                .map(|path| count(&result, path));
            assert_eq!((sent, lost), (2000, duplicates), "{}", result["ringperf"]);
            // A core that stalls in the kernel's lookup can give a datagram to another stream's new socket.
            assert_timing!(lost == 0, "{lost} datagram(s) went to another stream");
        });
    }
}

#[test]
#[cfg(not(feature = "portable"))]
fn what_a_listener_drops_is_the_receivers_loss() {
    let server = Server::start(RINGPERF, "-u");
    server.process.signal("STOP");
    let client = server.start_client(RINGPERF, "-J -u -l 60000 -b 500M --blockcount 1000");
    eventually("the listener overflows", || {
        let sockets = std::fs::read_to_string("/proc/net/udp").unwrap();
        let is_listener = |line: &&str| line.contains(&format!("00000000:{:04X} ", server.port));
        sockets.lines().filter(is_listener).any(|line| line.split_whitespace().last() != Some("0"))
    });
    server.process.signal("CONT");
    let result = json(client.finish().succeeded());
    let lost = count(&result, "end.sum.lost_packets");
    assert!(lost > 0);
    assert_eq!(
        ["receiver", "path"].map(|place| count(&result, &format!("ringperf.loss.{place}"))),
        [lost, 0]
    );
}

/// The client's UDP leaves from 198.18.0.9, and its TCP from its own address.
fn behind_a_pool() -> Pair {
    let pair = Pair::new();
    pair.client.shell(
        "ip address add 198.18.0.9/24 dev link0; nft add table ip pool
         nft 'add chain ip pool out { type nat hook postrouting priority 100; }'
         nft add rule ip pool out meta l4proto udp snat to 198.18.0.9",
    );
    pair
}

#[test]
#[ignore = "needs network namespaces, nft and iperf3"]
fn a_client_behind_a_nat_pool_is_served() {
    let pair = behind_a_pool();
    let server = Server::on(&pair.server, RINGPERF3, "-J");
    for (program, served) in ["iperf3", RINGPERF3].into_iter().zip(1..) {
        across(&pair, &server, program, "-u -P 3 -b 200K -l 1000 -t 1").succeeded();
        let result = server.results(served).remove(served - 1);
        assert_eq!(at(&result, "start.connected.2.remote_host"), "198.18.0.9");
        assert!(
            count(&result, "end.sum.packets") > 0 && count(&result, "end.sum.lost_packets") == 0,
            "{result}"
        );
    }
}

#[test]
#[ignore = "needs network namespaces, nft and iperf3"]
fn an_unproved_or_unlisted_pool_address_is_refused_with_the_cause() {
    let pair = behind_a_pool();
    let server = Server::on(&pair.server, RINGPERF3, "");
    pair.client.shell(
        "nft 'add chain ip pool in { type filter hook input priority 0; }'
         nft add rule ip pool in meta l4proto udp counter",
    );
    across(&pair, &server, "iperf3", "-u -R -t 1").exited(1);
    server.process.await_text("nothing is sent to an unproved address");
    assert_eq!(counted(&pair.client, "packets"), 1, "the welcome");

    let narrow = Server::on(&pair.server, RINGPERF3, "--allow 198.18.0.1");
    let _client = start_across(&pair, &narrow, "iperf3", "-u -t 1");
    narrow
        .process
        .await_text("198.18.0.9, not from its control connection's address (NAT), and that address is not");
}

fn with_few_descriptors(program: &str, arguments: &str) -> Process {
    let mut command = Host::LOCAL.command("sh");
    command.args(["-c", &format!("ulimit -n 40; exec {program} {arguments}")]);
    Process::start(command)
}

#[test]
fn both_ends_say_that_the_server_is_out_of_descriptors() {
    for program in BOTH {
        for flags in ["", "-R", "-u", "-u -R"] {
            let server = Server::launch(|own| with_few_descriptors(RINGPERF, &format!("{own} --any")));
            // The streams last long enough to be open together, however slowly they start.
            server.client(program, &format!("-P 60 -t 20 -b 100K {flags}")).exited(1).complained("ulimit -n");
            server.process.await_text("ulimit -n");
        }
    }
}

#[test]
fn a_client_says_that_it_is_out_of_descriptors() {
    let server = Server::start(RINGPERF, "--any");
    for program in BOTH {
        for flags in ["", "-u"] {
            let arguments = format!("-c 127.0.0.1 -p {} -P 60 -t 1 -b 100K {flags}", server.port);
            with_few_descriptors(program, &arguments).finish().exited(1).complained("ulimit -n");
        }
    }
}

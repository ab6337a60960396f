//! Datagrams that the sender's own host refuses.

use std::time::Duration;

use ringperf_testbed::Pair;

use super::*;

/// Rules for UDP alone, so that a control connection stays up, and the error that each gives.
const FAULTS: [(&str, &str); 3] =
    [("unreachable", "ENETUNREACH"), ("prohibit", "EACCES"), ("blackhole", "EINVAL")];

/// Without an error queue, a server takes any error for ICMP's, and stops sending to an unproved address.
const DIRECTIONS: &[&str] = if cfg!(feature = "portable") { &[""] } else { &["", "-R"] };

fn refuse_for(host: &Host, action: &str, time: Duration) {
    host.shell(&format!("ip rule add ipproto udp {action}"));
    std::thread::sleep(time);
    host.shell(&format!("ip rule del ipproto udp {action}"));
}

#[test]
#[ignore = "needs network namespaces"]
fn what_is_due_without_a_route_is_lost_on_the_sending_host() {
    for (backend, (action, name)) in backends().into_iter().cycle().zip(FAULTS) {
        for &reverse in DIRECTIONS {
            let pair = Pair::new();
            let server = Server::on(&pair.server, RINGPERF, &format!("--any -J --backend {backend}"));
            let flags = format!(
                "--json-stream -i 0.2 -u -b 2M -l 1000 --blockcount 500 {reverse} --backend {backend}"
            );
            let clients = BOTH.map(|program| start_across(&pair, &server, program, &flags));
            clients.iter().for_each(await_traffic);
            refuse_for(
                if reverse.is_empty() { &pair.client } else { &pair.server },
                action,
                Duration::from_millis(500),
            );
            let ends = clients.map(|client| end_event(&client.finish().succeeded()));
            for end in &ends {
                let lost = count(end, "sum_received.lost_packets");
                assert!(lost >= 100 && count(end, "sum_received.packets") == 500, "{flags}: {end}");
                assert_eq!(count(end, "ringperf.loss.sender"), lost, "{flags}: {end}");
                assert!(!at(end, "ringperf.fallbacks").to_string().contains("refused"), "{end}");
            }
            for sender in if reverse.is_empty() { ends.to_vec() } else { server.results(2) } {
                assert!(at(&sender, "ringperf.send_error").to_string().contains(name), "{flags}: {sender}");
            }
        }
    }
}

#[test]
#[ignore = "needs network namespaces, nft and tc"]
fn an_unpaced_sender_loses_what_it_could_have_sent_and_fails_the_gate() {
    for (program, by_firewall) in BOTH.into_iter().zip([false, true]) {
        let pair = Pair::new();
        pair.client.shell("tc qdisc add dev link0 root tbf rate 8mbit burst 16k latency 1s");
        let server = Server::on(&pair.server, RINGPERF, "--any");
        let client = start_across(&pair, &server, program, "-u -b 0 -l 1000 -t 3 -i 1 --assert loss<=0.1%");
        client.await_text("bits/sec");
        if by_firewall {
            pair.client.shell(
                "nft add table inet t; nft 'add chain inet t out { type filter hook output priority 0; }'
                 nft add rule inet t out meta l4proto udp drop; sleep 1; nft flush ruleset",
            );
        } else {
            refuse_for(&pair.client, "unreachable", Duration::from_secs(1));
        }
        let client =
            client.finish().exited(3).complained(if by_firewall { "(EPERM)" } else { "(ENETUNREACH)" });
        // The link carries about 1,000 a second.
        let (lost, _) = *losses(&client).last().unwrap();
        assert!((400..4000).contains(&lost), "{client}");
    }
}

//! A server must not be turned on a third party. The namespaces use addresses that count as routable,
//! and have no way out.

use ringperf_testbed::Pair;

use super::*;

fn routable() -> Pair {
    let pair = Pair::new();
    pair.client.shell("ip address add 198.20.0.1/24 dev link0");
    pair.server.shell("ip address add 198.20.0.2/24 dev link0");
    pair
}

#[test]
#[ignore = "needs network namespaces, nft and iperf"]
fn an_unproved_routable_address_gets_no_more_than_it_sent() {
    let pair = routable();
    let server = Server::on(&pair.server, RINGPERF, "-u");
    for mode in ["-R", "-d", "-r"] {
        filter(&pair.client, "meta l4proto udp counter");
        filter(&pair.server, "meta l4proto udp counter");
        let client =
            pair.client.start("iperf", &format!("-c 198.20.0.2 -p {} -u -b 1M -t 0.5 {mode}", server.port));
        std::thread::sleep(std::time::Duration::from_millis(1500));
        client.kill();
        let (answered, asked) = (counted(&pair.client, "bytes"), counted(&pair.server, "bytes"));
        assert!(asked > 0 && answered <= asked.min(10_000), "{mode}: {answered} bytes for {asked}");
    }
    server.process.await_text("allow list");
}

#[test]
#[ignore = "needs network namespaces and iperf"]
fn a_proved_or_allowed_address_gets_its_stream() {
    let pair = routable();
    for (server_flags, program) in [("-u", RINGPERF), ("-u --allow 198.20.0.0/24", "iperf")] {
        let server = Server::on(&pair.server, RINGPERF, server_flags);
        let client =
            pair.client.run(program, &format!("-c 198.20.0.2 -p {} -u -R -t 0.5", server.port)).succeeded();
        assert!(matches!(losses(&client)[..], [(0, 10..)]), "{client}");
    }
}

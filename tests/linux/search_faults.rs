//! `--find-rate` on paths that must not pass: a small MTU, and flows that differ.

use super::*;

const SEARCH: &str = "--find-rate -b 2M -t 0.2";

/// It forwards no more than 1400 bytes either way, which neither host's interface shows.
fn behind_a_narrow_router() -> (Pair, Host) {
    let (pair, router) = Pair::routed();
    router.shell(
        "ip route replace 198.18.0.1 dev port0 mtu lock 1400; ip route replace 198.18.0.2 dev port1 mtu lock 1400",
    );
    (pair, router)
}

#[track_caller]
fn names_the_mtu(output: Output, frame: u32, mtu: u32) -> Output {
    let output =
        output.exited(3).printed(&format!("frames of {frame} bytes do not fit the path's MTU of {mtu},"));
    assert!(!output.stderr.contains("PASS"), "{output}");
    output
}

#[test]
#[ignore = "needs network namespaces"]
fn a_frame_is_never_fragmented_by_its_sender() {
    let (pair, _router) = behind_a_narrow_router();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for program in BOTH {
        for way in ["", "-R"] {
            let flags = format!("{SEARCH} {way} --frame-sizes 1518,9000 --assert loss<=0%");
            names_the_mtu(names_the_mtu(across(&pair, &server, program, &flags), 1518, 1400), 9000, 1400);
        }
    }
    let result =
        json(across(&pair, &server, RINGPERF3, &format!("{SEARCH} -J --frame-sizes 1419,1418")).exited(3));
    let rows =
        ["0.found", "0.mtu", "1.found"].map(|key| at(&result, &format!("ringperf.find_rate.results.{key}")));
    assert_eq!(rows, [&Value::from(false), &1400.into(), &true.into()]);
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn the_mtu_is_named_where_icmp_is_dropped() {
    let (pair, _router) = behind_a_narrow_router();
    for host in [&pair.client, &pair.server] {
        filter(host, "icmp code frag-needed drop");
    }
    let server = Server::on(&pair.server, RINGPERF, "--any");
    let search = format!("{SEARCH} --frame-sizes 1518");
    let clients = [(RINGPERF, ""), (RINGPERF3, "-R")]
        .map(|(program, way)| start_across(&pair, &server, program, &format!("{search} {way}")));
    for client in clients {
        names_the_mtu(client.finish(), 1518, 1400);
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn a_server_that_cannot_be_told_is_seen_to_fragment() {
    let (pair, _router) = behind_a_narrow_router();
    let server = Server::on(&pair.server, RINGPERF, "-u");
    across(&pair, &server, RINGPERF, &format!("{SEARCH} -R --frame-sizes 1418")).succeeded();
    names_the_mtu(across(&pair, &server, RINGPERF, &format!("{SEARCH} -R --frame-sizes 1518")), 1518, 1400);
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn flows_that_lose_fail_the_search_whichever_port_was_drawn() {
    let searches = [(RINGPERF, 0, false), (RINGPERF3, 6, false), (RINGPERF3, 14, false), (RINGPERF, 3, true)];
    let searches = searches.map(|(program, bit, reverse)| {
        let pair = Pair::new();
        pair.make_datagrams_cross_alone(true);
        let (receiver, port) = if reverse { (&pair.client, "dport") } else { (&pair.server, "sport") };
        filter(
            receiver,
            &format!("udp length 482 udp {port} & {} != 0 numgen inc mod 33 == 7 drop", 1 << bit),
        );
        let server = Server::on(&pair.server, RINGPERF, "--any");
        let way = if reverse { "-R" } else { "" };
        let flags = format!("--find-rate -b 4M -t 0.5 --frame-sizes 520 --assert loss<=0% -J {way}");
        (start_across(&pair, &server, program, &flags), bit, server, pair)
    });
    for (client, bit, _server, _pair) in searches {
        let result = json(client.finish().exited(3));
        assert_eq!(at(&result, "ringperf.assertions.0.passed"), false, "{result}");
        let flows = at(&result, "ringperf.find_rate.results.0.flows");
        let mut named: Vec<u64> =
            at(flows, "lossy_ports").as_array().unwrap().iter().flat_map(Value::as_u64).collect();
        named.push(count(flows, "worse_port"));
        assert!(flows["differ"] == true && named.iter().all(|port| port >> bit & 1 == 1), "{flows}");
    }
}

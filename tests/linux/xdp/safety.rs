//! What the XDP backend leaves alone, and what it refuses.

use super::*;

fn has_program(host: &Host) -> bool {
    host.shell("ip link show link0").contains("prog/xdp")
}

#[test]
#[ignore = "needs root, and a kernel with XDP"]
fn only_its_own_user_attaches_a_program_and_none_is_replaced_or_left() {
    let pair = Pair::new();
    let plain = Server::on(&pair.server, RINGPERF, "--any -J");
    let result =
        json(across(&pair, &plain, RINGPERF3, &format!("-J -u -b 1M -k 50 -l 100 {XDP}")).succeeded());
    assert_eq!(sent_and_lost(&result), (50, 0));
    assert_ne!(at(&plain.result(), "ringperf.backend"), "xdp");
    assert!(pair.server.run(RINGPERF, "doctor").stdout.contains("link0 XDP"));
    assert!(!has_program(&pair.server) && !has_program(&pair.client));

    let server = Server::on(&pair.server, RINGPERF, &format!("--any {XDP}"));
    let attached = pair.server.shell("ip link show link0");
    assert!(has_program(&pair.server));
    let second = pair.server.run(RINGPERF, &format!("-s -p {} {XDP}", free_port()));
    second.exited(1).complained("link0 already has an XDP program");
    assert_eq!(pair.server.shell("ip link show link0"), attached);

    // Other tests go on beside a stream that is taken, also while its server is frozen.
    let long = start_across(&pair, &server, RINGPERF3, "-u -b 1M -l 100 -t 30");
    json(across(&pair, &server, RINGPERF3, "-J -n 1M").succeeded());
    server.process.signal("STOP");
    let beside = json(across(&pair, &plain, RINGPERF3, "-J -u -b 1M -k 50 -l 100").succeeded());
    assert_eq!(sent_and_lost(&beside), (50, 0));

    server.process.kill();
    assert!(!has_program(&pair.server));
    drop(long);
}

#[test]
#[ignore = "needs root, a kernel with XDP, and nft"]
fn a_flow_that_is_not_admitted_meets_the_firewall() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, &format!("--any {XDP}"));
    filter(&pair.server, "udp length 108 counter drop");
    let classic = format!("-u -b 1M -l 100 -n 5000 {XDP}");
    let stranger =
        pair.client.run("iperf", &format!("-c {} -p {} -u -b 1M -l 100 -n 5000", Pair::SERVER, server.port));
    assert!(losses(&stranger).is_empty() && counted(&pair.server, "packets") >= 50, "{stranger}");
    let before = counted(&pair.server, "packets");
    assert_eq!(losses(&across(&pair, &server, RINGPERF, &classic).succeeded()), [(0, 50)]);
    assert_eq!(counted(&pair.server, "packets"), before);
}

#[test]
#[ignore = "needs root, and a kernel with XDP"]
fn what_cannot_work_is_refused_with_the_reason() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for (flags, reason) in [
        ("-t 1", "only UDP; add -u"),
        ("-u --bounceback", "carries no requests"),
        ("-u -l 2000", "at most 1472 bytes"),
        ("-u --priority 3", "past this host's queues"),
        ("-u --fq-rate 1M", "the kernel's pacing"),
    ] {
        let refused = across(&pair, &server, RINGPERF3, &format!("{flags} {XDP}"));
        assert!(refused.code != Some(0) && refused.stderr.contains(reason), "{refused}");
    }
    let crowded = across(&pair, &server, RINGPERF3, &format!("-u -P 2 -l 100 -k 20 {XDP}"));
    crowded.succeeded().complained("link0 has only 1");
    for (address, reason) in
        [("127.0.0.1", "is this host"), ("224.0.67.67", "multicast"), ("198.19.0.1", "no route")]
    {
        pair.client.run(RINGPERF, &format!("-c {address} -u {XDP}")).exited(1).complained(reason);
    }
    let unprivileged = "setpriv --bounding-set -net_raw,-bpf,-sys_admin";
    let refused = start_through(&pair, &server, unprivileged, RINGPERF, &format!("-u {XDP}")).finish();
    refused.exited(1).complained("lacks cap_bpf, cap_net_raw").complained("setcap");
    let closed = pair.client.run(RINGPERF, &format!("-c {} -p {} -u -t 30 {XDP}", Pair::SERVER, free_port()));
    closed.exited(1).complained("nothing listens");

    pair.server.shell("ip link add bridge0 up type bridge; ip address add 198.19.0.2/24 dev bridge0");
    let serve =
        |flags: &str| pair.server.run(RINGPERF, &format!("-s -p {} {flags} {XDP}", free_port())).exited(1);
    serve("").complained("choose one of link0, bridge0");
    serve("-B 198.19.0.2").complained("the driver of bridge0 has no XDP");
    serve("-B 127.0.0.1").complained("needs an Ethernet card");
    let _bound = Server::on(&pair.server, RINGPERF, &format!("-B {} {XDP}", Pair::SERVER));
    assert!(has_program(&pair.server));
}

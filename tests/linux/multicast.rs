//! Multicast, inside namespaces.

use ringperf_testbed::Pair;

use super::*;

fn await_losses(receiver: &Server) -> Vec<(u64, u64)> {
    losses(&receiver.process.await_output("a report", |output| !losses(output).is_empty()))
}

#[test]
#[ignore = "needs network namespaces"]
fn every_receiver_of_a_group_gets_every_datagram() {
    let pair = Pair::new();
    for (group, backend) in ["239.1.2.3", "ff15::123%link0"]
        .into_iter()
        .flat_map(|group| backends().into_iter().map(move |backend| (group, backend)))
    {
        let first = Server::on(&pair.server, RINGPERF, &format!("-u -B {group} --backend {backend}"));
        let others = [&pair.server, &pair.client]
            .map(|host| Server::on(host, RINGPERF, &format!("-u -B {group} -p {}", first.port)));
        let flags =
            format!("-c {group} -p {} -u -b 10M -l 1000 -n 100000 -T 3 --backend {backend}", first.port);
        pair.client.run(RINGPERF, &flags).succeeded().printed("multicast TTL to 3");
        others
            .iter()
            .chain([&first])
            .for_each(|receiver| assert_eq!(await_losses(receiver), [(0, 100)], "{flags}"));
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn a_late_joiner_sees_what_it_missed_as_lost() {
    let (pair, port) = (Pair::new(), free_port());
    let sender = pair.client.start(RINGPERF, &format!("-c 239.1.2.3 -p {port} -u -b 100pps -t 60 -i 0.5"));
    sender.await_text("s/sec");
    let receiver = Server::on(&pair.server, RINGPERF, &format!("-u -B 239.1.2.3 -p {port} -i 0.2"));
    let (lost, total) = await_losses(&receiver)[0];
    assert!(lost > 0 && total > lost, "{lost}/{total}");
}

#[test]
#[ignore = "needs network namespaces"]
fn a_source_specific_receiver_hears_only_its_source() {
    let pair = Pair::new();
    for (group, wanted, other) in
        [("232.1.2.3", "198.18.0.1", "198.18.0.9"), ("ff35::123%link0", "fd00::1", "fd00::9")]
    {
        pair.client.shell(&format!(
            "ip address add {other} dev link0 {}",
            if other.contains(':') { "nodad" } else { "" }
        ));
        let receiver = Server::on(&pair.server, RINGPERF, &format!("-u -B {group} -H {wanted}"));
        for (source, datagrams) in [(other, 10), (wanted, 20)] {
            let flags = format!(
                "-c {group} -p {} -u -b 10M -l 1000 --blockcount {datagrams} -B {source}",
                receiver.port
            );
            pair.client.run(RINGPERF, &flags).succeeded();
        }
        assert_eq!(await_losses(&receiver), [(0, 20)]);
    }
}

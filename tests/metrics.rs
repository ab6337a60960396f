//! `--metrics`.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

fn server(flags: &str) -> (Server, u16) {
    let port = free_port();
    (Server::start(RINGPERF, &format!("--any -B 127.0.0.1 --metrics 127.0.0.1:{port} {flags}")), port)
}

fn ask(port: u16, request: &[u8]) -> String {
    let (mut stream, mut response) = (TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
    // The server may close before it has read a request that is too long.
    let _ = stream.write_all(request).and_then(|()| stream.read_to_string(&mut response));
    response
}

fn page(port: u16) -> String {
    ask(port, b"GET /metrics HTTP/1.1\r\nHost: here\r\n\r\n").split_once("\r\n\r\n").unwrap().1.to_owned()
}

#[track_caller]
fn await_samples(port: u16, samples: &[&str]) {
    for sample in samples {
        eventually(sample, || page(port).contains(&format!("\nringperf_{sample}\n")));
    }
}

#[test]
fn tests_bytes_and_refusals_are_counted_in_a_fixed_set_of_series() {
    let (server, port) = server("--max-streams 4 -i 0.1");
    let series = page(port).lines().count();
    server.client(RINGPERF, "-n 300000 -b 8M").succeeded();
    server.client(RINGPERF3, "-R -n 5000").succeeded();
    server.client(RINGPERF, "-u -l 1000 --blockcount 10").succeeded();
    server.client(RINGPERF3, "-P 5").exited(1);
    await_samples(
        port,
        &[
            r#"tests_total{outcome="completed",protocol="classic",transport="tcp"} 1"#,
            r#"tests_total{outcome="completed",protocol="iperf3",transport="tcp"} 1"#,
            r#"payload_bytes_total{direction="received",transport="tcp"} 300000"#,
            r#"payload_bytes_total{direction="received",transport="udp"} 10000"#,
            r#"payload_bytes_total{direction="sent",transport="tcp"} 5000"#,
            r#"refusals_total{protocol="iperf3",reason="streams"} 1"#,
        ],
    );
    let client = server.start_client(RINGPERF3, "-P 3 -b 1M -t 60");
    await_samples(port, &["running_tests 1", "running_streams 3"]);
    client.kill();
    let failed = r#"tests_total{outcome="failed",protocol="iperf3",transport="tcp"} 1"#;
    await_samples(port, &[failed, "running_tests 0", "running_streams 0"]);
    assert_eq!(page(port).lines().count(), series);
}

#[test]
fn a_clients_word_adds_only_so_much_loss() {
    let (server, port) = server("");
    let socket = udp_socket();
    socket.connect(("127.0.0.1", server.port)).unwrap();
    // iperf 2's datagrams: a number and a time. The last number is negated.
    for number in [0i32, 1, 2_000_000_000, -2_000_000_001] {
        let mut datagram = [0; 200];
        datagram[..4].copy_from_slice(&number.to_be_bytes());
        datagram[4..8].copy_from_slice(&1_700_000_000u32.to_be_bytes());
        socket.send(&datagram).unwrap();
    }
    server.process.await_text("/200000000");
    let lost = || -> f64 {
        let page = page(port);
        let samples = page.lines().filter(|line| line.starts_with("ringperf_lost_datagrams_total"));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    };
    eventually("the loss is counted", || lost() > 0.0);
    assert!(lost() < 1e7, "{}", page(port));
}

#[test]
fn idle_and_malformed_scrapers_hold_up_neither_a_test_nor_a_scrape() {
    let (server, port) = server("");
    let idle: Vec<TcpStream> = (0..60).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
    idle.iter().for_each(|mut stream| drop(stream.write(b"GET /met")));
    server.client(RINGPERF, "-n 1M").succeeded();
    assert!(ask(port, b"\0\x01\r\n\r\n").starts_with("HTTP/1.1 400"));
    assert!(ask(port, b"GET / HTTP/1.0\r\n\r\n").starts_with("HTTP/1.1 404"));
    assert!(ask(port, b"POST /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 405"));
    assert_eq!(ask(port, &[b"GET /", &[b'a'; 20_000][..]].concat()), "");
    await_samples(port, &[r#"payload_bytes_total{direction="received",transport="tcp"} 1048576"#]);
    #[cfg(target_os = "linux")]
    eventually("the idle ones are closed", || server.process.status("Threads") < Some(30));
}

#[test]
fn a_bad_or_taken_address_is_named() {
    let (_taken, port) = tcp_listener();
    let serve =
        |address: &str| run(RINGPERF, &format!("-s -B 127.0.0.1 -p {} --metrics {address}", free_port()));
    serve("9201").exited(2).complained("ADDRESS:PORT");
    serve(&format!("127.0.0.1:{port}")).exited(1).complained("cannot serve metrics on 127.0.0.1");
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs busybox and network namespaces"]
fn a_bare_port_is_served_on_each_ip_version_that_the_host_has() {
    for (setup, addresses) in [
        ("true", "127.0.0.1 [::1]"),
        ("echo 1 >/proc/sys/net/ipv6/bindv6only", "127.0.0.1 [::1]"),
        ("echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6", "127.0.0.1"),
        ("ip -4 address flush dev lo", "[::1]"),
    ] {
        let host = Host::isolated();
        host.shell(setup);
        let _server = Server::on(&host, RINGPERF, "--any --metrics :9201");
        for address in addresses.split(' ') {
            let fetch = format!("wget -Y off -qO- http://{address}:9201/metrics");
            host.run("busybox", &fetch).succeeded().printed("ringperf_build_info");
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs prometheus, busybox, nftables and network namespaces"]
fn promtool_accepts_the_page_and_prometheus_scrapes_the_loss() {
    let (pair, scratch) = (ringperf_testbed::Pair::new(), Scratch::new());
    let server = Server::on(&pair.server, RINGPERF, "--any --metrics 127.0.0.1:9201");
    let config = "scrape_configs: [{job_name: ringperf, scrape_interval: 500ms, static_configs: [{targets: ['127.0.0.1:9201']}]}]";
    let (config, data) = (scratch.write("prometheus.yml", config), scratch.path("data"));
    let flags =
        format!("--config.file={config} --storage.tsdb.path={data} --web.listen-address=127.0.0.1:9090");
    let _prometheus = pair.server.start("prometheus", &flags);
    pair.make_datagrams_cross_alone(true);
    crate::linux::filter(&pair.server, "udp length > 1000 numgen inc mod 10 == 5 drop");
    let result =
        json(crate::linux::across(&pair, &server, RINGPERF3, "-J -u -b 4M -l 1000 -k 100").succeeded());
    assert_eq!(count(&result, "end.sum.lost_packets"), 10);
    pair.server.shell("busybox wget -qO- http://127.0.0.1:9201/metrics | grep . | promtool check metrics");
    eventually("prometheus has the loss", || {
        let query = "query instant http://127.0.0.1:9090 sum(ringperf_lost_datagrams_total)";
        pair.server.run("promtool", query).stdout.contains("=> 10 @")
    });
}

//! The examples of the iperf 1.7 manual, as written but for the host's name and a shorter time.

use ringperf_testbed::Pair;

use super::*;

fn example(server_flags: &str, client_flags: &str, link: &str, expected: [&[&str]; 2]) {
    let pair = Pair::new();
    pair.on_both(link);
    let server = pair.server.start(RINGPERF, server_flags);
    server.await_text("listening");
    let mut command = pair.client.command(RINGPERF);
    let flags = client_flags.replace("node2", Pair::SERVER).replace("ADDRESS6", Pair::SERVER_V6);
    command.env("IPERF_TIME", "1.2").args(flags.split_whitespace());
    expected[1].iter().fold(Process::start(command).finish().succeeded().printed("s/sec"), |client, text| {
        client.printed(text)
    });
    expected[0].iter().chain(&["s/sec"]).for_each(|text| drop(server.await_text(text)));
}

#[test]
#[ignore = "needs network namespaces"]
fn tuning_a_tcp_connection() {
    example(
        "-s",
        "-c node2",
        "true",
        [&["Server listening on TCP port 5001", "(default)"], &["TCP port 5001"]],
    );
    example("-s -w 130k", "-c node2 -w 130k", "true", [&["130 KByte"], &["130 KByte"]]);
    example("-s -w 300k", "-c node2 -w 300k -P 2", "true", [&["300 KByte"], &["[SUM]"]]);
    example("-s -V", "-c ADDRESS6 -V", "true", [&["fd00::1"], &["fd00::2"]]);
    example(
        "-s",
        concat!("-c node2 -F ", env!("CARGO_MANIFEST_DIR"), "/Cargo.toml"),
        "true",
        [&["KBytes"], &["KBytes"]],
    );
}

#[test]
#[ignore = "needs network namespaces"]
fn the_segment_size_and_the_read_lengths() {
    let lengths = "Read lengths occurring in more than 5% of reads";
    example(
        "-s -m",
        "-c node2 -b 10M",
        "true",
        [&["MSS size 1448 bytes (MTU 1500 bytes, ethernet)", lengths, "bytes read"], &[]],
    );
    example(
        "-s -m",
        "-c node2 -b 10M",
        "ip link set link0 mtu 576",
        [&["WARNING: Path MTU Discovery may not be enabled", "minimum)"], &[]],
    );
}

#[test]
#[ignore = "needs network namespaces"]
fn tuning_a_udp_connection() {
    example(
        "-s -u -i 1",
        "-c node2 -u -b 10m",
        "true",
        [&["Receiving 1470 byte datagrams", "0.0- 1.0 sec"], &["Sent ", "(0%)"]],
    );
    let large = [
        &["Receiving 32768 byte datagrams", "128 KByte"][..],
        &["Sending 32768 byte datagrams", "Server Report"],
    ];
    example("-s -u -l 32k -w 128k -i 1", "-c node2 -b 10m -l 32k -w 128k", "true", large);
}

#[test]
#[ignore = "needs network namespaces"]
fn multicast() {
    let expected =
        [&["Joining multicast group", "0.0- 5.0 sec"][..], &["Setting multicast TTL to 5", "Sent "]];
    example("-s -u -B 224.0.67.67 -i 1", "-c 224.0.67.67 -u --ttl 5 -t 5", "true", expected);
}

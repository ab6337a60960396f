//! What the fast path costs in system calls, which no timing changes.

use crate::support::*;

#[test]
#[ignore = "needs io_uring"]
fn all_three_backends_run() {
    assert_eq!(backends(), ["uring", "mmsg", "poll"]);
}

#[test]
#[ignore = "needs strace and io_uring"]
fn one_system_call_moves_many_datagrams() {
    let calls_in = |file: &str| -> u64 {
        let table = std::fs::read_to_string(file).unwrap();
        let moves_data =
            |line: &&str| ["send", "recv", "io_uring_enter", "poll"].iter().any(|call| line.contains(call));
        table
            .lines()
            .filter(moves_data)
            .map(|line| line.split_whitespace().nth(3).unwrap().parse::<u64>().unwrap())
            .sum()
    };
    for backend in ["uring", "mmsg"] {
        for (flags, at_least) in [("-l 1470", 30), ("-l 64", 300)] {
            let (scratch, server) =
                (Scratch::new(), Server::start(RINGPERF, &format!("-u --backend {backend}")));
            let test = format!(
                "-c 127.0.0.1 -p {} -u -b 0 --blockcount 200000 --backend {backend} {flags}",
                server.port
            );
            run("strace", &format!("-f -c -o {} {RINGPERF} {test}", scratch.path("calls"))).succeeded();
            let each = 200_000 / calls_in(&scratch.path("calls"));
            assert!(each >= at_least, "{each} datagrams a call with {test}");
        }
    }
}

#[test]
#[ignore = "needs io_uring"]
fn without_offloads_each_datagram_has_its_own_time_stamp() {
    for backend in backends() {
        let socket = udp_socket();
        let port = socket.local_addr().unwrap().port();
        let flags =
            format!("-c 127.0.0.1 -p {port} -u -b 0 -l 100 --blockcount 64 --no-offload --backend {backend}");
        let _client = Host::LOCAL.start(RINGPERF, &flags);
        let stamp = |_| {
            let mut datagram = [0; 100];
            socket.recv(&mut datagram).unwrap();
            datagram[4..12].to_vec()
        };
        let stamps: std::collections::HashSet<_> = (0..64).map(stamp).collect();
        // A stamp counts microseconds, and on a fast core two sends can fall into one.
        assert!(stamps.len() >= 24, "{backend}: {}", stamps.len());
    }
}

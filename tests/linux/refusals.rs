//! Calls that the kernel or the socket refuses in the middle of a test.

use ringperf_testbed::Pair;

use super::*;

const AMOUNT: u64 = 64 << 20;

/// Runs a client whose calls fail as strace's `inject` says.
fn with_fault(fault: &str, flags: &str) -> Value {
    let (server, scratch) = (Server::start(RINGPERF, "--any"), Scratch::new());
    let client = format!("{RINGPERF3} -c 127.0.0.1 -p {} -J {flags}", server.port);
    let result = run("strace", &format!("-f -o {} -e inject={fault} {client}", scratch.path("calls")));
    assert!(std::fs::read_to_string(scratch.path("calls")).unwrap().contains("(INJECTED)"), "{result}");
    json(result.succeeded())
}

/// The backend of the first stream, and whether it sent without copying.
#[track_caller]
fn fell_back_to<'a>(result: &'a Value, note: &str) -> (&'a str, bool) {
    assert!(at(result, "ringperf.fallbacks").to_string().contains(note), "{result}");
    let stream = at(result, "ringperf.streams.0");
    (stream["backend"].as_str().unwrap(), stream["zerocopy"] == true)
}

#[test]
#[ignore = "needs network namespaces, io_uring and Multipath TCP"]
fn zero_copy_moves_everything_on_a_multipath_listeners_sockets() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF3, "-J --backend uring");
    for (done, flags) in ["", "--mptcp"].into_iter().enumerate() {
        let result =
            json(across(&pair, &server, RINGPERF3, &format!("-J -R -Z -n {AMOUNT} {flags}")).succeeded());
        assert_eq!(count(&result, "end.sum_received.bytes"), AMOUNT);
        assert_eq!(at(&server.results(done + 1)[done], "ringperf.streams.0.zerocopy"), true);
    }
    assert_eq!(fell_back_to(&server.results(2)[1], "a zero-copy send was refused"), ("mmsg", true));
}

#[test]
#[ignore = "needs user namespaces and io_uring"]
fn zero_copy_without_locked_memory_falls_back_and_says_so() {
    let server = Server::start(RINGPERF3, "--backend mmsg");
    for streams in [1, 8] {
        // In a user namespace, root too is held to the limit.
        let client = format!(
            "unshare -r {RINGPERF3} -c 127.0.0.1 -p {} -J -Z --backend uring -P {streams}",
            server.port
        );
        let result = json(run("prlimit", &format!("--memlock=65536 {client} -n {AMOUNT}")).succeeded());
        assert!(count(&result, "end.sum_received.bytes") >= AMOUNT, "{result}");
        let streams = at(&result, "ringperf.streams").as_array().unwrap();
        assert!(
            streams.iter().all(|stream| stream["backend"] == "mmsg" && stream["zerocopy"] == true),
            "{result}"
        );
        assert!(streams.len() > 1 || fell_back_to(&result, "uring") == ("mmsg", true));
    }
}

#[test]
#[ignore = "needs strace"]
fn without_sendfile_the_data_is_copied_and_the_result_says_so() {
    for fault in ["sendfile:error=EINVAL:when=3+", "memfd_create:error=ENOSYS"] {
        let result = with_fault(fault, &format!("-Z --backend mmsg -n {AMOUNT}"));
        assert_eq!(fell_back_to(&result, "zero copy is off"), ("mmsg", false));
        assert_eq!(count(&result, "end.sum_received.bytes"), AMOUNT);
    }
}

#[test]
#[ignore = "needs prlimit"]
fn a_limit_on_the_size_of_files_ends_no_test() {
    let server = Server::start(RINGPERF3, "");
    for (limit, zerocopy) in [(512 << 10, false), (1536 << 10, true), (2048 << 10, true)] {
        let client = format!("{RINGPERF3} -c 127.0.0.1 -p {} -J -Z --backend mmsg -n {AMOUNT}", server.port);
        let result = json(run("prlimit", &format!("--fsize={limit} {client}")).succeeded());
        assert_eq!(at(&result, "ringperf.streams.0.zerocopy"), zerocopy, "{limit}");
        assert_eq!(count(&result, "end.sum_received.bytes"), AMOUNT);
    }
}

#[test]
#[ignore = "needs strace and io_uring"]
fn a_kernel_without_multishot_receives_loses_nothing_and_shows() {
    // A stream's thread registers its socket first, and then its buffers.
    let result =
        with_fault("io_uring_register:error=EINVAL:when=2", "-u -R -b 10M -l 1000 -k 100 --backend uring");
    assert_eq!(fell_back_to(&result, "a multishot receive was refused"), ("mmsg", false));
    assert_eq!(count(&result, "end.sum_received.bytes"), 100_000);
}

#[test]
#[ignore = "needs strace"]
fn a_tcp_write_that_finds_no_buffers_is_made_again() {
    let result = with_fault("sendto:error=ENOBUFS:when=2+3", &format!("--backend poll -n {AMOUNT}"));
    assert_eq!(count(&result, "end.sum_received.bytes"), AMOUNT);
}

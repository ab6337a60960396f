//! Streams that mostly wait cost next to nothing.

use std::time::Duration;

use crate::support::*;

/// How often a process's threads have gone to sleep. Unlike their CPU time, it is the same in every build.
fn sleeps(process: &Process) -> u64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let states = threads.flat_map(|thread| std::fs::read_to_string(thread.unwrap().path().join("status")));
    let sleeps = |state: String| {
        state
            .lines()
            .find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")?.trim().parse::<u64>().ok())
    };
    states.filter_map(sleeps).sum()
}

#[test]
fn a_stream_of_one_request_a_second_wakes_a_few_times_a_second() {
    const STREAMS: u64 = 100;
    let start = |carrier| {
        let server = Server::start(RINGPERF, "--any");
        let client =
            server.start_client(RINGPERF, &format!("--bounceback=1 {carrier} -P {STREAMS} -i 1 -t 30"));
        (carrier, server, client)
    };
    for (carrier, server, client) in ["", "-u"].map(start) {
        client.await_text("[SUM");
        let (ends, began) = ([&client, &server.process], std::time::Instant::now());
        let before = ends.map(sleeps);
        std::thread::sleep(Duration::from_secs(2));
        for (end, before) in ends.into_iter().zip(before) {
            let each = (sleeps(end) - before) as f64 / STREAMS as f64 / began.elapsed().as_secs_f64();
            assert!(each < 6.0, "{each} a second with {carrier:?}");
        }
    }
}

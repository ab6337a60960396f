//! Tests of more streams than cores, and the choice of cores.

mod idle;

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use crate::support::*;

/// What ringperf's client sends on each of `streams` connections: a header, and data.
fn recorded_streams(streams: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
    let (listener, port) = tcp_listener();
    let _client = Host::LOCAL.start(RINGPERF, &format!("-c 127.0.0.1 -p {port} -P {streams} -n 2000"));
    let connections: Vec<TcpStream> = (0..streams).map(|_| listener.accept().unwrap().0).collect();
    let record = |mut connection: TcpStream| {
        let mut bytes = Vec::new();
        connection.read_to_end(&mut bytes).unwrap();
        let is_data =
            |rest: &[u8]| rest.iter().zip(b"0123456789".iter().cycle()).all(|(got, due)| got == due);
        let data = bytes.split_off((0..).find(|&start| is_data(&bytes[start..])).unwrap());
        (bytes, data)
    };
    connections.into_iter().map(record).collect()
}

#[test]
fn the_time_between_a_crowds_headers_and_its_data_is_not_measured() {
    const PAUSE: Duration = Duration::from_secs(3);
    let streams = recorded_streams(2 * std::thread::available_parallelism().unwrap().get() + 5);
    let server = Server::start(RINGPERF, "-J");
    let open = |(header, _): &(Vec<u8>, Vec<u8>)| {
        let mut connection = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
        connection.write_all(header).unwrap();
        connection
    };
    let mut connections: Vec<TcpStream> = streams.iter().map(open).collect();
    std::thread::sleep(PAUSE);
    for (connection, (_, data)) in connections.iter_mut().zip(&streams) {
        connection.write_all(data).and_then(|()| connection.shutdown(Shutdown::Write)).unwrap();
    }
    let result = server.result();
    assert_eq!(count(&result, "end.sum_received.bytes"), 2000 * streams.len() as u64);
    assert!(number(&result, "end.sum_received.seconds") < PAUSE.as_secs_f64() - 1.0, "{result}");
}

#[test]
fn paced_streams_that_share_a_core_send_in_bursts() {
    let streams = 8 * std::thread::available_parallelism().unwrap().get();
    let server = Server::start(RINGPERF, "--any");
    let result = json(server.client(RINGPERF, &format!("-J -P {streams} -t 1 -u -l 100 -b 4M")).succeeded());
    assert!(count(&result, "ringperf.streams.0.burst") >= 3, "{}", result["ringperf"]);

    // Alone, a stream of this rate writes once a millisecond.
    let report = server.client(RINGPERF, &format!("-e -P {streams} -t 1 -b 10M")).succeeded();
    let writes =
        |line: &str| line.split_whitespace().find_map(|word| word.strip_suffix("/0")?.parse::<u64>().ok());
    assert!((1..=700).contains(&writes(rate_lines(&report)[0]).unwrap()), "{report}");
}

#[test]
#[cfg(not(feature = "portable"))]
fn receivers_that_share_a_core_wait_for_it_unless_tuning_is_off() {
    const POLICY_FIELD: usize = 40;
    const SCHED_BATCH: &str = "3";
    let crowd = 3 * std::thread::available_parallelism().unwrap().get();
    for (streams, tuning, waiting) in [(crowd, "auto", crowd), (crowd, "plain", 0), (1, "auto", 0)] {
        let server = Server::start(RINGPERF3, "");
        let flags =
            format!("-c 127.0.0.1 -p {} -P {streams} -b 100K -i 0.1 -t 30 --tuning {tuning}", server.port);
        let _client = Host::LOCAL.start(RINGPERF3, &flags);
        server.process.await_text("bits/sec");
        let threads = std::fs::read_dir(format!("/proc/{}/task", server.process.id())).unwrap();
        let states = threads.flat_map(|thread| std::fs::read_to_string(thread.unwrap().path().join("stat")));
        let batched = states.filter(|state| state.split(' ').nth(POLICY_FIELD) == Some(SCHED_BATCH));
        assert_eq!(batched.count(), waiting, "{flags}");
    }
}

#[test]
#[ignore = "needs a quiet machine, and 2,000 threads"]
fn a_thousand_streams_all_get_their_turns_and_end_well() {
    for (program, streams, flags) in [
        (RINGPERF, 1000, ""),
        (RINGPERF, 1000, "-R"),
        (RINGPERF, 500, "--full-duplex"),
        (RINGPERF, 500, &format!("-d -L {}", free_port())),
        (RINGPERF, 500, &format!("-r -L {}", free_port())),
        (RINGPERF3, 1000, "-R"),
    ] {
        undisturbed(|| {
            let server = Server::start(RINGPERF, "--any -J -i 0");
            let result =
                json(server.client(program, &format!("-J -i 0 -P {streams} -t 2 {flags}")).succeeded());
            let received = |stream| count(&result, &format!("end.streams.{stream}.receiver.bytes"));
            assert_timing!((0..1000).all(|stream| received(stream) > 1000), "{program} {flags}");
            assert_eq!(at(&server.result(), "ringperf.complete"), true, "{program} {flags}");
        });
    }
}

#[test]
#[ignore = "needs two free cores"]
#[cfg(not(feature = "portable"))]
fn a_test_and_its_reverse_send_from_the_same_core() {
    let server = Server::start(RINGPERF, "-J");
    let core_of = |result: &Value| count(result, "ringperf.streams.0.core");
    let forward = json(server.client(RINGPERF, "-J -t 0.2").succeeded());
    let reverse = json(server.client(RINGPERF, "-J -t 0.2 -R").succeeded());
    let served = server.results(2);
    assert_eq!((core_of(&served[1]), core_of(&reverse)), (core_of(&forward), core_of(&served[0])));
}

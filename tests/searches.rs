//! `--find-rate` and `-P auto` on loopback: what they report, and what they refuse.

use crate::relay::relay;
use crate::support::*;

/// Slow enough for any host, and with room for a stall.
const EASY_SEARCH: &str = "--loopback --find-rate -b 2M -t 0.5";

#[test]
fn each_size_and_each_allowed_loss_has_its_result() {
    let scratch = Scratch::new();
    let (saved, page) = (scratch.path("search.json"), scratch.path("page.html"));
    let flags = format!("--frame-sizes 128,1518 --max-loss 0.5%,0 --assert rate>=100K --save {saved} -J");
    let result = json(run(RINGPERF3, &format!("{EASY_SEARCH} {flags}")).succeeded());
    let results = at(&result, "ringperf.find_rate.results").as_array().unwrap();
    let subjects: Vec<_> = results
        .iter()
        .map(|found| (count(found, "frame_bytes"), number(found, "max_loss_percent")))
        .collect();
    assert_eq!(subjects, [(128, 0.0), (128, 0.5), (1518, 0.0), (1518, 0.5)]);
    for found in results {
        assert!(
            number(found, "payload_bits_per_second") <= 2e6 && number(found, "latency.loaded.p50_ms") > 0.0
        );
    }
    let compared = run(RINGPERF, &format!("compare {saved} {saved}")).succeeded();
    compared.printed("1 x 82 B: rate").printed("1 x 1472 B, up to 0.5% loss: rate");
    run(RINGPERF, &format!("plot {saved} -o {page}")).succeeded();
    let page = std::fs::read_to_string(page).unwrap();
    assert!(page.contains("frame size in bytes") && page.contains("the highest rate found"), "{page}");
}

#[test]
fn a_search_prints_the_round_trip_and_asserts_on_it() {
    run(RINGPERF, &format!("{EASY_SEARCH} --latency --assert latency<=9s"))
        .succeeded()
        .printed("Limited by")
        .printed("; round trip ")
        .complained("PASS latency");
}

#[test]
fn a_bad_list_of_losses_is_refused() {
    for list in ["0,", "0,0.5", "1%,1%", "0,101%"] {
        run(RINGPERF, &format!("{EASY_SEARCH} --max-loss {list}")).exited(2).complained("--max-loss");
    }
}

#[test]
fn a_row_says_how_many_trials_at_its_rate_failed() {
    let search = "--loopback --find-rate -b 1M -t 0.2 --exceed-ratio 25%";
    let result = json(run(RINGPERF3, &format!("{search} -J")).succeeded());
    let found = at(&result, "ringperf.find_rate.results.0");
    let [trials, failed] = ["trials_at_rate", "failed_trials_at_rate"].map(|key| count(found, key));
    assert!(trials - failed >= 3 && failed * 4 <= trials, "{found}");
    assert_eq!([number(found, "exceed_ratio_percent"), number(found, "duration_sum_seconds")], [25.0, 0.8]);
    assert_eq!(
        at(found, "conditional_throughput.payload_bits_per_second"),
        at(found, "payload_bits_per_second")
    );
    run(RINGPERF, search)
        .succeeded()
        .printed("trial(s) at this rate failed; conditional throughput ")
        .printed("confirmed over 32 flows");
    for ratio in ["0.5", "100%", "-1%", "half"] {
        run(RINGPERF, &format!("{EASY_SEARCH} --exceed-ratio={ratio}"))
            .exited(2)
            .complained("--exceed-ratio");
    }
}

#[test]
fn a_server_that_takes_few_streams_is_tried_with_as_many_flows() {
    for (program, flags) in [(RINGPERF, "-u"), (RINGPERF3, "")] {
        let server = Server::start(program, &format!("--max-streams 9 {flags}"));
        server.client(program, "--find-rate -b 1M -t 0.2").succeeded().printed("confirmed over 32 flows");
    }
}

#[cfg(unix)]
#[test]
fn a_stopped_server_ends_the_search_and_nothing_is_saved() {
    let scratch = Scratch::new();
    let saved = scratch.write("search.json", "an earlier result");
    let searches =
        [(RINGPERF, ""), (RINGPERF, "-R"), (RINGPERF3, ""), (RINGPERF3, "-R")].map(|(program, way)| {
            let server = Server::start(RINGPERF, "--any");
            let details = if program == RINGPERF { "-e" } else { "-V" };
            let client =
                server.start_client(program, &format!("--find-rate -b 1M {details} {way} --save {saved}"));
            client.await_output("a trial", |output| output.stderr.contains("trial 1:"));
            server.process.signal("STOP");
            (server, client)
        });
    for (server, client) in searches {
        let output =
            client.finish().exited(1).complained(&format!("the server 127.0.0.1 port {}", server.port));
        assert!(!output.stderr.contains("trial 2:") && output.stdout.is_empty(), "{output}");
    }
    assert_eq!(std::fs::read_to_string(saved).unwrap(), "an earlier result");
}

#[test]
fn auto_runs_with_the_streams_that_it_chose_and_is_compared_as_auto() {
    let scratch = Scratch::new();
    let saved = scratch.path("auto.json");
    let server = Server::start(RINGPERF3, "--max-streams 3");
    let mut result = json(server.client(RINGPERF3, &format!("-P auto -t 0.2 -J --save {saved}")).succeeded());
    let chosen = count(&result, "ringperf.auto_streams.streams");
    assert!(chosen <= 2 && chosen == count(&result, "start.test_start.num_streams"), "{result}");
    result["start"]["test_start"]["num_streams"] = 9.into();
    let other = scratch.write("other.json", result.to_string());
    let compared = run(RINGPERF, &format!("compare {saved} {other}")).succeeded();
    assert!(!compared.stderr.contains("different tests"), "{compared}");
}

#[test]
fn auto_is_refused_where_it_makes_no_sense() {
    for (flags, cause) in [
        ("-u", "-b 0"),
        ("-b 1M", "-b 0"),
        ("-n 1M", "--num"),
        ("--find-rate", "--find-rate"),
        ("--bounceback", "--bounceback"),
        ("--full-duplex", "direction"),
        ("--txdelay-time 1", "--txdelay-time"),
        ("-p 5001-5002", "range"),
    ] {
        run(RINGPERF, &format!("--loopback -P auto {flags}"))
            .exited(2)
            .complained("-P auto")
            .complained(cause);
    }
    run(RINGPERF3, "--loopback -P auto -k 5").exited(1).complained("--blockcount");
}

#[test]
fn a_server_that_exits_after_one_test_is_named() {
    for flags in ["-P auto", "--find-rate -b 1M"] {
        Server::start(RINGPERF3, "-1").client(RINGPERF3, flags).exited(1).complained("--one-off");
    }
}

#[test]
fn a_server_that_is_slow_to_exit_after_one_test_is_named() {
    const CONNECTIONS_OF_A_TRIAL: usize = 2;
    const ATTEMPTS_AT_A_TRIAL: usize = 5;
    let server = Server::start(RINGPERF3, "");
    let (front, port) = tcp_listener();
    let client = Host::LOCAL.start(RINGPERF3, &format!("-c 127.0.0.1 -p {port} -P auto"));
    let server_port = server.port;
    std::thread::spawn(move || {
        for near in front.incoming().take(CONNECTIONS_OF_A_TRIAL).map(Result::unwrap) {
            relay(near, server_port, &[]);
        }
        front.incoming().take(ATTEMPTS_AT_A_TRIAL).for_each(drop);
    });
    client.finish().exited(1).complained("the server went away after 1 trial(s)").complained("--one-off");
}

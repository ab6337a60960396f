//! Bursts, gaps, rates that vary, a slow reader, and a working load.

use super::*;

/// The receiver's frames come on the channel, which a busy host is sure to find only with `--any`.
fn result_of(flags: &str) -> Value {
    json(Server::start(RINGPERF, "--any").client(RINGPERF, &format!("-J {flags}")).succeeded())
}

#[test]
fn bursts_have_their_size_in_each_direction() {
    // A datagram does not name its burst, and a classic TCP server does not say what it sent.
    for (flags, sent, received) in [
        ("", Some(4), Some(3)),
        ("-R", None, Some(3)),
        ("-u", Some(4), None),
        ("-u -R", Some(4), None),
        ("-u -l 50", Some(4), None),
    ] {
        let result = result_of(&format!("{flags} --burst-size 2000 --burst-period 0.05 -n 7000"));
        assert_eq!(count(&result, "end.sum_received.bytes"), 7000, "{result}");
        let frames = at(&result, "ringperf.frames");
        assert_eq!((&frames["sent"], &frames["received"]), (&sent.into(), &received.into()), "{result}");
        assert!(number(&result, "end.sum_sent.seconds") >= 0.14, "{result}");
    }
}

#[test]
fn any_two_of_a_rate_a_size_and_a_period_give_the_third() {
    let banner = |flags: &str| run(RINGPERF, &format!("--loopback -u -n 100 {flags}")).succeeded();
    banner("-b 8192K --burst-period 0.01").printed("Bursting: 10.0 KByte every 0.010 second(s)");
    banner("-b 8192K --burst-size 10K").printed("Bursting: 10.0 KByte every 0.010 second(s)");
    banner("--burst-size 10K").printed("Bursting: 10.0 KByte every 1.000 second(s)");
    banner("--burst-period 2").printed("Bursting: 1.00 MByte every 2.000 second(s)");
    run(RINGPERF, "--loopback -u -b 1K --burst-size 1M").exited(2).complained("--burst-period");
}

#[test]
fn a_tcp_receiver_has_a_row_for_each_burst() {
    undisturbed(|| {
        let server = Server::start(RINGPERF, "");
        server.client(RINGPERF, "--burst-period 0.4 --burst-size 100K -t 0.9").succeeded();
        let served = server.process.await_text("/0.").printed("(burst-period=0.40s)").printed("XferTime");
        let rows = served.stdout.lines().filter(|line| line.contains(" 100 KBytes") && line.contains("%)"));
        assert_timing!(rows.count() == 3 && served.stdout.contains(" 300 KBytes"), "{served}");
    });
}

#[test]
fn a_gap_sets_the_rate_or_spaces_a_frame() {
    for gap in ["4", "4ms", "0.004s"] {
        assert_eq!(
            count(&result_of(&format!("-u -l 1000 --ipg {gap} -n 2000")), "start.target_bitrate"),
            2_000_000
        );
    }
    // Ten datagrams are one frame, or one burst.
    for flags in ["--isochronous=1:80k,0 --ipg 20", "--burst-size 10000 --ipg 0.02"] {
        let seconds = number(&result_of(&format!("-u -l 1000 -n 10000 {flags}")), "end.sum_sent.seconds");
        assert!(seconds >= 0.18, "{flags}: {seconds}");
    }
    run(RINGPERF, "--loopback --ipg 1").exited(2).complained("add -u");
    run(RINGPERF, "--loopback -u --ipg 1 -b 1M").exited(2).complained("exclude each other");
}

#[test]
fn isochronous_frames_are_in_the_json() {
    for transport in ["", "-u"] {
        let result = result_of(&format!("{transport} --isochronous=50:2m,0 -n 50000"));
        let counts =
            ["sent", "received", "delay.count"].map(|key| count(&result, &format!("ringperf.frames.{key}")));
        assert_eq!(counts, [10; 3], "{result}");
    }
}

#[test]
fn a_rate_that_varies_is_judged_by_what_was_drawn() {
    undisturbed(|| {
        let result = result_of("-u -b 4m,2m -t 1.5 -i 0.1");
        let intervals = result["intervals"].as_array().unwrap().iter().take(15);
        let counts: Vec<u64> = intervals.map(|interval| count(interval, "sum.packets")).collect();
        assert!(2 * counts.iter().max().unwrap() > 3 * counts.iter().min().unwrap(), "{counts:?}");
        assert_timing!(result["ringperf"]["rate_reached"] == true, "{result}");
    });
    run(RINGPERF, "--loopback -u -b 2,5m").exited(2).complained("2.5m");
}

#[test]
fn a_server_reads_no_faster_than_its_rate() {
    let server = Server::start(RINGPERF, "-b 8M -J");
    server.client(RINGPERF, "-n 500000").succeeded();
    let result = server.result();
    assert_eq!(count(&result, "end.sum_received.bytes"), 500_000);
    assert!(number(&result, "end.sum_received.bits_per_second") < 8.1e6, "{result}");
}

/// Without `notsent-lowat`, the client would have minutes of its send buffer to drain.
#[test]
#[cfg(all(target_os = "linux", not(feature = "portable")))]
fn a_very_slow_reader_is_not_taken_for_a_dead_path() {
    undisturbed(|| {
        let server = Server::start(RINGPERF, "-b 100k");
        let result = json(server.client(RINGPERF, "-t 2 -J").succeeded());
        assert_timing!(number(&result, "end.sum_sent.bits_per_second") < 150e3, "{result}");
        // It does not slow what the server sends.
        server.client(RINGPERF, "-R -t 0.3 -b 20M --assert rate>1M").succeeded();
    });
}

#[test]
fn a_working_load_lasts_through_both_directions_in_turn() {
    let server = Server::start(RINGPERF, "-J");
    let flags = format!("-r -L {} -t 0.5 -b 1M --working-load=up", free_port());
    server.client(RINGPERF, &flags).succeeded();
    let seconds = |result: Value| result["end"]["sum_received"]["seconds"].as_f64().unwrap_or_default();
    let longest = server.results(2).into_iter().map(seconds).fold(0.0, f64::max);
    assert!(longest > 0.9, "{longest}");
}

#[test]
fn a_working_load_runs_beside_the_test() {
    for (load, up, down) in [("--working-load", true, true), ("--bounceback-congest=down,2", false, true)] {
        let result = result_of(&format!("--bounceback {load} -t 0.3"));
        let runs = |key: &str| result["ringperf"]["working_load"][key].as_u64().is_some_and(|rate| rate > 0);
        assert_eq!((runs("up_bits_per_second"), runs("down_bits_per_second")), (up, down), "{result}");
        assert_eq!(count(&result, "ringperf.requests.answered"), 10, "{result}");
    }
}

#[test]
fn a_test_whose_load_never_ran_does_not_pass() {
    let flags = "-u --working-load=up -t 0.3 --assert loss<=100%";
    Server::start(RINGPERF, "-u").client(RINGPERF, flags).exited(1).complained("only with --working-load");
    Server::start(RINGPERF, "-u --working-load").client(RINGPERF, flags).succeeded();
}

//! Assertions, comparisons and plots of paths with a planted fault.

use ringperf_testbed::Pair;

use super::*;

/// Drops everything that reaches the server for a second, once the client has printed an interval.
fn through_blackout(flags: &str) -> Output {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    let client = start_across(&pair, &server, RINGPERF, &format!("-t 4 -i 0.2 {flags}"));
    client.await_text(" sec ");
    filter(&pair.server, "drop");
    std::thread::sleep(std::time::Duration::from_secs(1));
    pair.server.shell("nft flush ruleset");
    client.finish()
}

#[test]
#[ignore = "needs network namespaces and nftables"]
fn a_blackout_fails_the_latency_and_the_outage_in_every_gate() {
    let scratch = Scratch::new();
    let [base, cut, page] = ["base.json", "cut.json", "page.html"].map(|name| scratch.path(name));
    let test = "-u -b 1M -l 500 --latency";
    through_blackout(&format!("{test} --assert latency.max<=9s,latency<=9s,outage<=500ms --save {cut}"))
        .exited(3)
        .complained("FAIL latency.max<=9s: longer than any threshold")
        .complained("FAIL latency<=9s: longer than any threshold")
        .complained("probes unanswered")
        .complained("FAIL outage<=500ms: measured");
    run(RINGPERF, &format!("--loopback -t 0.5 {test} --outages --save {base}")).succeeded();
    let compared = run(RINGPERF, &format!("compare {base} {cut}")).exited(3).printed("probes unanswered");
    assert!(
        compared.stdout.lines().any(|row| row.starts_with("outage") && row.ends_with("REGRESSION")),
        "{compared}"
    );
    run(RINGPERF, &format!("plot {cut} -o {page}")).succeeded();
    let page = std::fs::read_to_string(page).unwrap();
    for label in [">sent<", ">received<", ">median<", ">idle<", ">outage<", ">FAIL</b> latency.max", " UTC"] {
        assert!(page.contains(label), "no {label} in {page}");
    }
}

#[test]
#[ignore = "needs network namespaces and nftables"]
fn a_blackout_fails_the_requests() {
    through_blackout("-u --bounceback=1 --bounceback-period 0.01 --assert p99<=9s,loss<=1%")
        .exited(3)
        .complained("FAIL p99<=9s: longer than any threshold")
        .complained("FAIL loss<=1%");
}

#[test]
#[ignore = "needs network namespaces and nftables"]
fn the_loss_of_a_few_repeats_is_not_outvoted() {
    let pair = Pair::new();
    pair.make_datagrams_cross_alone(true);
    filter(&pair.server, "udp length 508 numgen inc mod 100000 { 10-13, 60-63 } drop");
    let server = Server::on(&pair.server, RINGPERF, "--any");
    across(&pair, &server, RINGPERF3, "-u -b 2M -l 500 -k 50 --repeat 5 --assert loss<=0.1%")
        .exited(3)
        .complained("FAIL loss<=0.1%: measured 3.200% over all 5 runs (8 of 250)");
}

#[test]
#[ignore = "needs iperf3"]
fn what_real_iperf3_does_not_count_is_not_zero() {
    let server = Server::real("iperf3", "-B 127.0.0.1");
    let output =
        server.client(RINGPERF3, "-u -b 1M -l 500 -t 0.3 -J --assert duplicates<=0,reordered<=0").exited(3);
    let result = json(
        output.complained("FAIL duplicates<=0: not measured").complained("FAIL reordered<=0: not measured"),
    );
    assert!(at(&result, "ringperf.duplicates").is_null());
}

#[test]
#[ignore = "needs network namespaces"]
fn a_search_that_found_no_rate_passes_no_assertion() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    across(&pair, &server, RINGPERF, "--find-rate --frame-sizes 9000 -b 1M -t 0.3 --assert loss<=100%")
        .exited(3)
        .complained("FAIL loss<=100%: not measured: the search found no rate");
}

#[test]
#[ignore = "needs network namespaces and nftables"]
fn remarking_is_judged_as_a_number_or_a_share() {
    let pair = Pair::new();
    pair.make_datagrams_cross_alone(true);
    filter(&pair.server, "udp length 508 numgen inc mod 4 0 ip dscp set 10");
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for program in BOTH {
        across(
            &pair,
            &server,
            program,
            "-u -b 2M -l 500 -n 50000 --assert remarked<=0,remarked<=30%,duplicates<=0",
        )
        .exited(3)
        .complained("FAIL remarked<=0: measured 25.000% (25 of 100)")
        .complained("PASS remarked<=30%")
        .complained("PASS duplicates<=0");
    }
}

#[test]
fn a_mesh_judges_outages_and_odd_datagrams() {
    let scratch = Scratch::new();
    let hosts = scratch.write("hosts", "a 127.0.0.2\nb 127.0.0.3");
    for list in ["outage<=9s", "remarked<=0,reordered<=0,duplicates<=0%"] {
        let mut mesh = Host::LOCAL.command(RINGPERF);
        mesh.args(["mesh", &hosts, "--via", "env HOST={host}", "--ringperf", RINGPERF, "--pattern", "all"]);
        mesh.args(["--assert", list, "--", "-u", "-b", "1M", "-l", "500", "-t", "0.3"]);
        Process::start(mesh).finish().succeeded().complained("it holds for 2 of 2 pairs");
    }
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_stream_whose_start_is_lost_keeps_that_time() {
    let pair = Pair::new();
    pair.make_datagrams_cross_alone(true);
    let server = Server::on(&pair.server, RINGPERF, "-u");
    filter(&pair.client, "udp length > 1200 numgen inc mod 100000 < 100 drop");
    let result = json(across(&pair, &server, RINGPERF, "-J -R -u -b 1M -l 1250 -t 2 -i 0.5").succeeded());
    let intervals = result["intervals"].as_array().unwrap();
    assert!(intervals.iter().map(|interval| number(interval, "sum.start")).is_sorted(), "{result:#}");
    assert!(number(&result, "end.sum_received.seconds") > 1.9, "{result:#}");
}

//! `check` on loopback: its files, its errors, and what it leaves untested.

use crate::support::*;

#[test]
fn a_capped_check_finds_nothing_and_its_files_can_be_used() {
    let scratch = Scratch::new();
    let server = Server::start(RINGPERF, "");
    let [saved, page] = ["check.json", "report.html"].map(|name| scratch.path(name));
    // A loaded loopback may reorder, as its sender changes cores.
    let flags = format!("-p {} -b 4M --rate 1G -t 1 --skip reordering --save {saved} -o {page}", server.port);
    run(RINGPERF, &format!("check 127.0.0.1 {flags}"))
        .succeeded()
        .complained("step 1: the idle link")
        .printed("Capacity             at least ")
        .printed("Skipped: reordering")
        .printed("Untested: below_rate, policer, host_limit: -b is below --rate")
        .printed("No findings in what could be tested.");
    let page = std::fs::read_to_string(page).unwrap();
    assert!(page.matches("<svg").count() == 2 && page.contains("TCP both") && page.contains("at most +50"));

    run(RINGPERF, &format!("compare {saved} {saved}")).succeeded().printed("forward capacity");
    let mut result: Value = serde_json::from_str(&std::fs::read_to_string(&saved).unwrap()).unwrap();
    let mut verdicts = result["verdicts"].as_array_mut().unwrap().iter_mut();
    verdicts.find(|verdict| verdict["kind"] == "loss").unwrap()["verdict"] = "failed".into();
    let lossy = scratch.write("lossy.json", result.to_string());
    run(RINGPERF, &format!("compare {saved} {lossy}")).exited(3).printed("forward loss findings");
    run(RINGPERF, &format!("compare {lossy} {saved}")).succeeded().printed("better");
    run(RINGPERF, &format!("plot {saved} -o {}", scratch.path("plot.html")))
        .exited(1)
        .complained("run it with -o");
}

#[test]
fn a_check_that_cannot_run_exits_1_and_keeps_an_earlier_file() {
    let scratch = Scratch::new();
    let earlier = scratch.write("check.json", "earlier");
    let output = run(RINGPERF, &format!("check 127.0.0.1 -p {} -J --save {earlier}", free_port())).exited(1);
    assert!(json(output.complained("is a server running"))["error"].is_string());

    let server = Server::start(RINGPERF, "");
    let client =
        Host::LOCAL.start(RINGPERF, &format!("check 127.0.0.1 -p {} -b 2M --save {earlier}", server.port));
    client.await_text("step 3");
    drop(server);
    client.finish().exited(1).complained("the check is incomplete").printed("Untested: ");
    assert_eq!(std::fs::read_to_string(earlier).unwrap(), "earlier");
}

#[test]
fn wrong_flags_name_their_fix() {
    for (flags, fix) in [
        ("--skip jitter", "expected some of mtu, mtu_black_hole"),
        ("--rate 100", "a rate of 1M or more"),
        ("--live", "needs a terminal"),
        ("-t 0", "from 1 to 86400"),
        ("-B 127.0.0.1:6000", "without a port"),
        ("-o same --save same", "give each its own"),
    ] {
        run(RINGPERF, &format!("check 127.0.0.1 {flags}")).exited(2).complained(fix);
    }
}

//! `-Z` where the kernel refuses it.

use super::*;

const AMOUNT: u64 = 4 << 20;

#[track_caller]
fn delivered_all(output: Output) -> Value {
    let result = json(output.succeeded());
    assert_eq!(at(&result, "ringperf.complete"), true, "{result}");
    let [sent, received] = ["sent", "received"].map(|end| count(&result, &format!("end.sum_{end}.bytes")));
    assert!(sent >= AMOUNT && received == sent, "{result}");
    result
}

#[test]
#[ignore = "boots an emulated machine"]
fn a_default_server_sends_without_a_copy() {
    Guest::SMALL.run(|| {
        let pair = Pair::cabled(Driver::VirtioNet);
        let server = Server::on(&pair.server, RINGPERF3, "-J");
        delivered_all(across(&pair, &server, RINGPERF3, &format!("-J -R -Z -n {AMOUNT}")));
        assert_eq!(at(&server.result(), "ringperf.complete"), true);
    });
}

#[test]
#[ignore = "boots an emulated machine"]
fn a_plain_user_short_of_locked_memory_falls_back_and_is_told() {
    Guest::SMALL.run(|| {
        let pair = Pair::cabled(Driver::VirtioNet);
        let server = Server::on(&pair.server, RINGPERF3, "");
        // The build's folder may be closed to other users.
        let program = "/run/ringperf3";
        pair.client.shell(&format!("touch {program}; mount --bind {RINGPERF3} {program}"));
        for (locked, flags, too_little) in
            [(64 << 10, "--backend uring", true), (8 << 20, "-P 8 --backend uring", false)]
        {
            let user =
                format!("prlimit --memlock={locked} setpriv --reuid 65534 --regid 65534 --clear-groups");
            let flags = format!("-J -Z -n {} {flags}", if too_little { AMOUNT } else { 4 * AMOUNT });
            let result = delivered_all(start_through(&pair, &server, &user, program, &flags).finish());
            let own = at(&result, "ringperf");
            let as_asked = |stream: &Value| stream["backend"] == "uring" && stream["zerocopy"] == true;
            let fell_back = !at(own, "streams").as_array().unwrap().iter().all(as_asked);
            assert_eq!(at(own, "fallbacks").to_string().contains("uring"), fell_back, "{own}");
            assert!(fell_back || !too_little, "{own}");
        }
    });
}

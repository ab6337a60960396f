//! ringperf with Debian's `iperf`, in each role.

use crate::support::*;

const IPERF: &str = "iperf";

/// Runs a test in each role, and hands over the client's output and the server.
fn in_each_role(server_flags: &str, client_flags: &str, check: impl Fn(Output, &Server)) {
    let server = Server::start(RINGPERF, server_flags);
    check(server.client(IPERF, &client_flags.replace("PORT", &free_port().to_string())).succeeded(), &server);
    let server = Server::real(IPERF, server_flags);
    check(
        server.client(RINGPERF, &client_flags.replace("PORT", &free_port().to_string())).succeeded(),
        &server,
    );
}

fn await_rates(server: &Server, lines: usize) -> Output {
    server.process.await_output("the totals", |output| rate_lines(output).len() >= lines)
}

#[test]
#[ignore = "needs iperf"]
fn every_backend_agrees_with_it() {
    for backend in backends() {
        for (transport, load) in [("", "-n 10M"), ("-u", "-u -b 2M -t 0.3")] {
            let own = Server::start(RINGPERF, &format!("{transport} --backend {backend}"));
            let real = Server::real(IPERF, transport);
            for (client, server) in [
                (own.client(IPERF, load), &own),
                (real.client(RINGPERF, &format!("{load} --backend {backend}")), &real),
            ] {
                let (client, served) = (client.succeeded(), await_rates(server, 1));
                if transport.is_empty() {
                    client.printed("10.0 MBytes");
                    served.printed("10.0 MBytes");
                } else {
                    assert!(
                        matches!(losses(&client)[..], [(0, 1..)]) && losses(&client) == losses(&served),
                        "{client}{served}"
                    );
                }
            }
        }
    }
}

#[test]
#[ignore = "needs iperf"]
fn tests_that_run_both_ways_work() {
    for transport in ["", "-u"] {
        for (mode, lines) in [("-d -L PORT", 2), ("-r -L PORT", 2), ("--full-duplex", 2), ("-R", 1)] {
            in_each_role(transport, &format!("{transport} {mode} -b 2M -t 0.5"), |client, server| {
                assert!(rate_lines(&client).len() >= lines, "{client}");
                assert!(
                    !client.stdout.contains(" 0.00 Bytes")
                        && losses(&client).iter().all(|&(lost, _)| lost == 0),
                    "{client}"
                );
                await_rates(server, lines);
            });
        }
    }
}

#[test]
#[ignore = "needs iperf"]
fn parallel_udp_streams_all_get_a_report() {
    in_each_role("-u", "-u -P 3 -t 2", |client, _| assert!(losses(&client).len() >= 3, "{client}"));
}

#[test]
#[ignore = "needs iperf"]
fn delay_and_response_tests_work() {
    for transport in ["", "-u"] {
        in_each_role(
            &format!("{transport} -e --histograms"),
            &format!("{transport} -e -b 5M -t 0.5 --trip-times"),
            |_, server| {
                server.process.await_text("-PDF");
            },
        );
        in_each_role(
            &format!("{transport} -e"),
            &format!("{transport} -e -t 0.5 --isochronous=50:1m,0"),
            |client, server| {
                client.printed("50.00 frames/sec");
                await_rates(server, 1);
            },
        );
    }
    in_each_role("-e", "--bounceback -t 1", |client, _| drop(client.printed(" 10=")));
    in_each_role("--permit-key=opensesame", "--permit-key=opensesame -n 10M", |_, server| {
        drop(await_rates(server, 1).printed("10.0 MBytes"))
    });
}

#[test]
#[ignore = "needs iperf"]
fn bursts_loads_and_tests_without_a_report_work() {
    let bursts = "--burst-period 0.2 --burst-size 128K -t 0.5";
    in_each_role("", bursts, |_, server| {
        drop(server.process.await_text("XferTime").printed("(burst-period=0.2"))
    });
    let server = Server::real(IPERF, "");
    server.client(RINGPERF, "--burst-period 0.2 -R").exited(1).complained("ringperf");
    in_each_role("", "--bounceback --bounceback-congest -t 0.5", |client, server| {
        client.printed("(full-duplex)").printed(" rps");
        await_rates(server, 3);
    });
    in_each_role("-u", "-u --no-udp-fin --ipg 10 -t 0.3", |client, server| {
        assert!(!client.stdout.contains("Server Report"), "{client}");
        assert!(matches!(losses(&await_rates(server, 1).printed("(no-udp-fin)"))[..], [(0, 1..)]));
    });
    in_each_role("", "--tcp-quickack --tcp-write-prefetch 16K -R -n 1M", |client, server| {
        client.printed("(prefetch=16384)");
        server.process.await_text("(prefetch=16384)");
    });
}

#[test]
#[ignore = "needs iperf and iperf3"]
fn the_wrong_kind_of_server_is_named() {
    Server::real(IPERF, "").client(RINGPERF3, "-t 1").exited(1).complained("`ringperf -c`");
    Server::real("iperf3", "").client(RINGPERF, "-t 5 -b 10M").exited(1).complained("`ringperf3 -c`");
}

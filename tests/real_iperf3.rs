//! ringperf3 with Debian's `iperf3`, in each role.

use std::collections::BTreeSet;

use crate::support::*;

const IPERF3: &str = "iperf3";

/// The client's and the server's results, with ringperf3 in one of the roles.
fn test(ringperf_serves: bool, host: &str, flags: &str) -> (Value, Value) {
    let server =
        if ringperf_serves { Server::start(RINGPERF3, "-J -1") } else { Server::real(IPERF3, "-J -1") };
    let client = run(
        if ringperf_serves { IPERF3 } else { RINGPERF3 },
        &format!("-c {host} -p {} -J {flags}", server.port),
    );
    (json(client.succeeded()), json(server.process.finish().succeeded()))
}

/// What the receiving server measured must be what the client prints, and the same for a sending server.
#[track_caller]
fn assert_agreement(flags: &str, client: &Value, server: &Value) {
    let reverse = flags.contains("-R");
    let mut shared = vec![if reverse { "sum_sent" } else { "sum_received" }];
    shared.extend(flags.contains("--bidir").then_some("sum_sent_bidir_reverse"));
    for sum in shared {
        let bytes = |end: &Value| count(end, &format!("end.{sum}.bytes"));
        assert!(bytes(client) > 0 && bytes(client) == bytes(server), "{flags}: {sum} in {client}\n{server}");
    }
    assert!(count(client, "end.sum_received.bytes") > 0, "{flags}: {client}");
    if flags.contains("-u") {
        assert_eq!(
            [client, server].map(|end| count(end, "end.sum.lost_packets")),
            [0, 0],
            "{flags}: {client}"
        );
    }
}

#[test]
#[ignore = "needs iperf3"]
fn the_interop_table_holds() {
    for ringperf_serves in [false, true] {
        for host in ["127.0.0.1", "::1"] {
            std::thread::scope(|scope| {
                for transport in ["-b 8M", "-u -b 200K -l 1000"] {
                    for direction in ["", "-R", "--bidir"] {
                        scope.spawn(move || {
                            for streams in [1, 4] {
                                let flags = format!("{transport} {direction} -P {streams} -t 1");
                                let (client, server) = test(ringperf_serves, host, &flags);
                                assert_agreement(&flags, &client, &server);
                            }
                        });
                    }
                }
            });
        }
    }
}

/// iperf3 3.21 counts a block only once all of it has come.
#[test]
#[ignore = "needs iperf3"]
fn a_real_peer_is_sent_whole_blocks() {
    for (ringperf_serves, flags) in [
        (false, "-t 1 -P 3"),
        (false, "-t 1 -b 1M -P 2"),
        (false, "-t 1 -b 5M -l 100000"),
        (false, "-t 1 -b 2G"),
        (false, "-n 1000000 -P 8"),
        (true, "-t 1 -b 1M -P 2 -R"),
    ] {
        let (client, server) = test(ringperf_serves, "127.0.0.1", flags);
        let (sender, receiver) = if ringperf_serves { (server, client) } else { (client, server) };
        let sent = count(&sender, "end.streams.0.sender.bytes");
        let block = count(&receiver, "start.test_start.blksize");
        assert!(sent > 0 && sent.is_multiple_of(block), "{flags}: {sent} bytes in blocks of {block}");
    }
}

#[test]
#[ignore = "needs iperf3"]
fn counted_and_omitted_tests_agree() {
    for ringperf_serves in [false, true] {
        for flags in [
            "-n 4M -b 100M",
            "-n 4M -b 100M -R",
            "-k 50 -u -l 1000 -b 2M",
            "-k 50 -u -l 1000 -b 2M -R",
            "-O 1 -t 1 -b 8M",
        ] {
            let (client, server) = test(ringperf_serves, "127.0.0.1", flags);
            assert_agreement(flags, &client, &server);
        }
    }
}

/// Each path in a document, with the type of what is there.
fn shape(value: &Value, path: &str, into: &mut BTreeSet<String>) {
    match value {
        Value::Object(members) => {
            members.iter().for_each(|(key, member)| shape(member, &format!("{path}.{key}"), into))
        }
        Value::Array(items) => items.iter().for_each(|item| shape(item, &format!("{path}[]"), into)),
        leaf => drop(into.insert(format!("{path}: {:?}", std::mem::discriminant(leaf)))),
    }
}

#[test]
#[ignore = "needs iperf3"]
fn the_json_has_every_key_of_iperf3_with_its_type() {
    let shapes = |program: &str, flags: &str| {
        let server =
            if program == IPERF3 { Server::real(program, "-J -1") } else { Server::start(program, "-J -1") };
        let client = json(
            server.client(program, &format!("-J -t 1 -b 5M -T title --extra-data x {flags}")).succeeded(),
        );
        let mut found = BTreeSet::new();
        shape(&client, "client", &mut found);
        shape(&json(server.process.finish()), "server", &mut found);
        found
    };
    std::thread::scope(|scope| {
        for flags in ["", "-R", "--bidir", "-P 2", "-u", "-u -R", "-u --bidir"] {
            scope.spawn(move || {
                let missing: Vec<String> =
                    shapes(IPERF3, flags).difference(&shapes(RINGPERF3, flags)).cloned().collect();
                assert!(missing.is_empty(), "{flags}: {missing:#?}");
            });
        }
    });
}

#[test]
#[ignore = "needs iperf3 and openssl"]
#[cfg(feature = "auth")]
fn logins_work_with_it_and_with_a_users_file_from_windows() {
    let scratch = Scratch::new();
    let (private, public) = (scratch.path("private.pem"), scratch.path("public.pem"));
    let hash = Host::LOCAL.shell(&format!(
        "openssl genrsa -out {private} 2048; openssl rsa -in {private} -pubout -out {public}
         printf '{{ci}}secret' | openssl sha256 -r | cut -c1-64"
    ));
    let plain = scratch.write("plain.csv", format!("ci,{hash}"));
    let windows = scratch.write("windows.csv", format!("\u{feff}ci,{}\r\n", hash.trim()));
    let log_in = |server: &Server, program: &str, password: &str, flags: &str| {
        let mut command = Host::LOCAL.command(program);
        let arguments = format!(
            "-c 127.0.0.1 -p {} -n 1M --username ci --rsa-public-key-path {public} {flags}",
            server.port
        );
        command.env("IPERF3_PASSWORD", password).args(arguments.split_whitespace());
        Process::start(command).finish()
    };
    let serving = |users: &str| format!("--rsa-private-key-path {private} --authorized-users-path {users}");
    // From 3.17 on, iperf3 has the flag and uses OAEP without it.
    let has_oaep = run(IPERF3, "--help").stdout.contains("--use-pkcs1-padding");
    for padding in ["--use-pkcs1-padding", ""] {
        let own = Server::start(RINGPERF3, &format!("{} {padding}", serving(&windows)));
        log_in(&own, RINGPERF3, "secret", padding).succeeded();
        log_in(&own, RINGPERF3, "guess", padding).exited(1).complained("authorization failed");
        own.client(RINGPERF3, "-n 1M").exited(1);
        let (its_flag, compatible) = (if has_oaep { padding } else { "" }, has_oaep || !padding.is_empty());
        // Its client has only one padding.
        log_in(&own, IPERF3, "secret", "").exited(i32::from(has_oaep != padding.is_empty()));
        let real = Server::real(IPERF3, &format!("{} {its_flag}", serving(&plain)));
        log_in(&real, RINGPERF3, "secret", padding).exited(i32::from(!compatible));
    }
}

#[test]
#[cfg(unix)]
#[ignore = "needs iperf3"]
fn a_real_server_that_pauses_never_passes_for_one_that_is_done() {
    for (load, outlasts) in [("-b 200000 -n 100000", true), ("-b 0 -n 2G", false)] {
        let server = Server::real(IPERF3, "-1");
        let client = server.start_client(RINGPERF3, &format!("-u -R -l 1000 {load} -i 0.1 --json-stream"));
        await_traffic(&client);
        server.process.pause(std::time::Duration::from_millis(1500));
        let output = client.finish();
        if outlasts {
            let end = end_event(&output.succeeded());
            assert!(count(&end, "sum_received.bytes") >= 100_000, "{end}");
        } else {
            output.exited(1).printed("the server went silent after");
        }
    }
}

#[test]
#[ignore = "needs iperf3"]
fn the_gaps_between_a_real_servers_blocks_are_not_the_end_of_an_amount() {
    let (client, _) = test(false, "127.0.0.1", "-R -O 0.2 -b 1M -n 300000");
    assert!(count(&client, "end.sum_received.bytes") >= 300_000, "{client}");
}

//! Each released build at the other end of a test, as client and as server, with the features that it had.

use std::path::Path;

use crate::support::*;

const FIRST: &str = "c5418b5";
const SECOND: &str = "86c1ccd";
const EVERY: &[&str] = &[FIRST, SECOND];

/// One command at one end, and a server of another build at the other.
struct Pairing {
    client: String,
    server: String,
    /// Whether the command is `ringperf`.
    classic: bool,
}

fn released(release: &str, command: &str) -> String {
    let path = format!("{}/../target/released/{release}/{command}", env!("CARGO_MANIFEST_DIR"));
    assert!(Path::new(&path).exists(), "{path} is missing; run scripts/build-released");
    path
}

/// Runs `check` with each of these releases in each role, under both commands.
fn in_each_pairing(releases: &[&str], check: impl Fn(&Pairing) + Sync) {
    std::thread::scope(|scope| {
        for release in releases {
            for (command, present) in [("ringperf", RINGPERF), ("ringperf3", RINGPERF3)] {
                let old = released(release, command);
                for (client, server) in [(old.clone(), present.to_owned()), (present.to_owned(), old)] {
                    let check = &check;
                    scope.spawn(move || check(&Pairing { client, server, classic: present == RINGPERF }));
                }
            }
        }
    });
}

impl Pairing {
    /// The results of the client and of the server, in a test that both call complete.
    #[track_caller]
    fn run_against(&self, server_flags: &str, flags: &str) -> [Value; 2] {
        let server = Server::start(&self.server, &format!("--any -J {server_flags}"));
        let output = server.client(&self.client, &format!("-J {flags}")).succeeded();
        let command = format!("{} against {}", output.command, self.server);
        let mut results = [json(output), server.result()];
        for result in &mut results {
            result["command"] = command.as_str().into();
            assert_eq!(at(result, "ringperf.complete"), true, "{result}");
        }
        results
    }

    #[track_caller]
    fn run(&self, flags: &str) -> [Value; 2] {
        self.run_against("", flags)
    }

    /// Each direction's flags, and whether data goes both ways.
    fn directions(&self) -> Vec<(String, bool)> {
        let mut all = vec![(String::new(), false), ("-R".to_owned(), false)];
        if self.classic {
            all.push(("--full-duplex".to_owned(), true));
            all.extend(["-d", "-r"].map(|flag| (format!("{flag} -L {}", free_port()), true)));
        } else {
            all.push(("--bidir".to_owned(), true));
        }
        all
    }
}

/// Holds a figure of what was received, at both ends and in each direction.
#[track_caller]
fn assert_received(results: &[Value; 2], both_ways: bool, key: &str, expected: u64) {
    let sums: &[&str] =
        if both_ways { &["sum_received", "sum_received_bidir_reverse"] } else { &["sum_received"] };
    for sum in sums {
        // The end that sent may not have been told.
        let known: Vec<u64> = results.iter().filter_map(|result| result["end"][sum][key].as_u64()).collect();
        assert!(
            !known.is_empty() && known.iter().all(|&found| found == expected),
            "{sum}.{key}: {known:?} in {}",
            results[0]
        );
    }
}

#[test]
#[ignore = "needs the builds of scripts/build-released"]
fn tcp_arrives_whole_in_each_direction() {
    in_each_pairing(EVERY, |pairing| {
        for streams in [1, 3] {
            for (direction, both_ways) in pairing.directions() {
                // iperf 2's amount is of each stream, and iperf3's of all.
                let amount = if pairing.classic { 100_000 } else { 100_000 * streams };
                let results = pairing.run(&format!("{direction} -P {streams} -l 1000 -n {amount}"));
                assert_received(&results, both_ways, "bytes", 100_000 * streams);
            }
        }
    });
}

#[test]
#[ignore = "needs the builds of scripts/build-released"]
fn udp_is_counted_in_each_direction() {
    in_each_pairing(EVERY, |pairing| {
        for streams in [1, 3] {
            for (direction, both_ways) in pairing.directions() {
                let amount = if pairing.classic { 20_000 } else { 20_000 * streams };
                let results = pairing.run(&format!("-u {direction} -P {streams} -b 2M -l 1000 -n {amount}"));
                assert_received(&results, both_ways, "packets", 20 * streams);
                assert_received(&results, both_ways, "lost_packets", 0);
            }
        }
    });
}

#[test]
#[ignore = "needs the builds of scripts/build-released"]
fn a_warm_up_is_left_out() {
    in_each_pairing(EVERY, |pairing| {
        for direction in ["", "-R"] {
            // Of 200 datagrams, half are in the warm-up. A busy host moves some across its end.
            let results = pairing.run(&format!("-u {direction} -b 800K -l 1000 --omit 1 -t 1"));
            let packets = count(&results[0], "end.sum_received.packets");
            assert!((50..150).contains(&packets), "{}", results[0]);
            assert_received(&results, false, "lost_packets", 0);
        }
    });
}

#[test]
#[ignore = "needs the builds of scripts/build-released"]
fn data_is_verified_and_a_mix_keeps_its_weights() {
    in_each_pairing(&[SECOND], |pairing| {
        for direction in ["", "-R"] {
            let results = pairing.run(&format!("{direction} --verify -n 100000"));
            assert_received(&results, false, "bytes", 100_000);
            assert_eq!(count(&results[0], "ringperf.damaged"), 0);
            let [client, _] =
                pairing.run(&format!("{direction} -u --verify --frame-sizes imix -b 2M --blockcount 120"));
            assert_eq!(
                crate::extras::by_size(&client),
                [[64, 70, 0], [570, 40, 0], [1518, 10, 0]],
                "{client}"
            );
            assert_eq!(count(&client, "ringperf.damaged"), 0);
        }
    });
}

/// Only `ringperf` had them.
#[test]
#[ignore = "needs the builds of scripts/build-released"]
fn requests_are_answered() {
    const TWENTY: &str = "--bounceback --bounceback-period 0 -n 2000";
    in_each_pairing(EVERY, |pairing| {
        if pairing.classic {
            assert_eq!(count(&pairing.run(TWENTY)[0], "ringperf.round_trip.count"), 20);
        }
    });
    in_each_pairing(&[SECOND], |pairing| {
        for carrier in ["-u", "--reconnect"].into_iter().filter(|_| pairing.classic) {
            let [client, _] = pairing.run(&format!("{carrier} {TWENTY}"));
            let counts = ["answered", "lost"].map(|key| count(&client, &format!("ringperf.requests.{key}")));
            assert_eq!(counts, [20, 0], "{client}");
        }
    });
}

#[test]
#[ignore = "needs the builds of scripts/build-released"]
fn the_round_trip_is_probed() {
    in_each_pairing(EVERY, |pairing| {
        for transport in ["", "-u"] {
            let [client, _] = pairing.run(&format!("{transport} --latency -b 200K -t 1"));
            assert!(at(&client, "ringperf.latency.method").to_string().contains("echo"), "{client}");
            for phase in ["idle", "loaded"] {
                assert!(count(&client, &format!("ringperf.latency.{phase}.answered")) > 0, "{client}");
            }
        }
    });
}

/// Only `ringperf` had them.
#[test]
#[ignore = "needs the builds of scripts/build-released"]
fn trip_times_are_taken_of_every_block() {
    in_each_pairing(EVERY, |pairing| {
        for transport in ["", "-u"].into_iter().filter(|_| pairing.classic) {
            for (direction, receiver) in [("", 1), ("-R", 0)] {
                let results =
                    pairing.run(&format!("{transport} {direction} --trip-times -b 2M -l 1000 -n 20000"));
                assert_eq!(
                    count(&results[receiver], "ringperf.one_way_delay.count"),
                    20,
                    "{}",
                    results[receiver]
                );
            }
        }
    });
}

#[test]
#[ignore = "needs the builds of scripts/build-released"]
fn a_search_finds_a_rate() {
    in_each_pairing(EVERY, |pairing| {
        let server = Server::start(&pairing.server, "--any");
        let output = server.client(&pairing.client, "-J --find-rate -b 400K -t 0.5 --frame-sizes 512");
        let result = json(output.succeeded());
        let found = at(&result, "ringperf.find_rate.results.0");
        assert_eq!(
            (at(found, "found").as_bool(), number(found, "lost_percent")),
            (Some(true), 0.0),
            "{result}"
        );
        assert!(count(found, "packets_per_second") > 0, "{result}");
    });
}

#[test]
#[ignore = "needs the builds of scripts/build-released, and openssl"]
fn keys_admit_only_their_holders() {
    let scratch = Scratch::new();
    let private = scratch.path("private.pem");
    let public = scratch.path("public.pem");
    let hash = Host::LOCAL.shell(&format!(
        "openssl genrsa -out {private} 2048; openssl rsa -in {private} -pubout -out {public}
         printf '{{ci}}secret' | openssl sha256 -r | cut -c1-64"
    ));
    let users = scratch.write("users.csv", format!("ci,{hash}"));
    in_each_pairing(EVERY, |pairing| {
        let server_flags = match pairing.classic {
            true => "--permit-key=secret --permit-key-timeout 0".to_owned(),
            false => format!(
                "--rsa-private-key-path {private} --authorized-users-path {users} --time-skew-threshold 60"
            ),
        };
        let server = Server::start(&pairing.server, &server_flags);
        let client = |secret: &str, load: &str| {
            let key = match pairing.classic {
                true => format!("--permit-key={secret}"),
                false => format!("--username ci --rsa-public-key-path {public}"),
            };
            let flags = format!("-c 127.0.0.1 -p {} -J {key} {load}", server.port);
            Host::LOCAL.run("env", &format!("IPERF3_PASSWORD={secret} {} {flags}", pairing.client))
        };
        assert_eq!(
            count(&json(client("secret", "-n 100000").succeeded()), "end.sum_received.bytes"),
            100_000
        );
        client("guess", "-b 1M -t 10").exited(1);
    });
}

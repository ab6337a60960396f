//! Every address in 127.0.0.0/8 is local on Linux, so agents there make a mesh without privileges.

use super::*;

const HOSTS: &str = "\u{feff}# three\r\na 127.0.0.2\r\n\r\nb 127.0.0.3 # second\r\nc 127.0.0.4\r\n";
const HERE: &str = "env HOST={host}";

pub fn mesh(program: &str, hosts: &str, via: &str, flags: &str) -> Output {
    let mut command = Host::LOCAL.command(program);
    command.args(["mesh", "-", "--via", via, "--ringperf", RINGPERF]).args(flags.split_whitespace());
    let mut process = Process::start(command);
    // A wrong command line ends it before it reads.
    (!hosts.is_empty()).then(|| process.feed(hosts.as_bytes()));
    process.finish()
}

#[test]
fn every_ordered_pair_is_counted_exactly() {
    for (program, bytes) in [(RINGPERF, 200_000.0), (RINGPERF3, 100_000.0)] {
        let result = json(mesh(program, HOSTS, HERE, "-J -- -n 100000 -P 2").succeeded());
        assert_eq!(ends(&result, "pairs"), ["a>b", "a>c", "b>a", "b>c", "c>a", "c>b"]);
        assert_eq!(figures(&result, "bytes"), [bytes; 6]);
        assert!(figures(&result, "bits_per_second").iter().all(|&rate| rate > 0.0));
        assert!(at(&result, "pairs.0.limit").is_string() && at(&result, "pairs.0.retransmits").is_u64());
    }
}

#[test]
fn a_pattern_of_one_round_has_a_total_and_udp_has_its_loss() {
    let flags = "--pattern incast:b --repeat 2 -- -u -b 1M -l 1000 --blockcount 20 -J";
    let result = json(mesh(RINGPERF, HOSTS, HERE, flags).succeeded());
    assert_eq!(ends(&result, "pairs"), ["a>b", "a>b", "c>b", "c>b"]);
    assert_eq!(
        (figures(&result, "packets"), figures(&result, "lost_percent")),
        (vec![20.0; 4], vec![0.0; 4])
    );
    assert!(number(&result, "total_bits_per_second") > 0.0);
}

#[test]
fn a_threshold_judges_every_pair() {
    let output =
        mesh(RINGPERF, HOSTS, HERE, "--pattern ring --assert rate>=1,rate>=900G -- -n 10K -i 1").exited(3);
    let output = output.printed("from the row's host to the column's").printed("3 of 3 pairs in 1 round");
    let output = output.complained("PASS rate>=1: it holds for 3 of 3 pairs").complained("(c -> a)");
    output.complained("FAIL rate>=900G: it holds for 0 of 3 pairs").complained("has no effect in a mesh");
}

#[test]
fn hosts_that_cannot_take_part_are_named_and_the_rest_go_on() {
    let scratch = Scratch::new();
    let launcher = scratch.write(
        "launcher",
        r#"host=$1; shift
        case $host in
        down) printf 'no route \033[2J\n' >&2; exit 255 ;;
        bare) exec /nonexistent/ringperf ;;
        newer) echo 'ringperf-mesh {"hello":{"version":"9.0.0"}}'; exec cat ;;
        older) echo "ringperf: error: unknown or ambiguous flag '--agent'" >&2; exit 2 ;;
        garbled) echo 'ringperf-mesh {'; exec cat ;;
        deaf) exec "$@" </dev/null ;;
        other) exec true ;;
        *) printf 'Welcome!\nno end of line'; exec "$@" ;;
        esac"#,
    );
    let broken = ["down", "bare", "newer", "older", "garbled", "deaf", "other"].into_iter().zip(5..);
    let hosts: String = broken.map(|(name, last)| format!("{name} 127.0.0.{last}\n")).collect();
    let flags = format!("--save {} --assert rate>=1 -- -n 10K", scratch.path("saved"));
    let output =
        mesh(RINGPERF, &format!("{HOSTS}{hosts}"), &format!("sh {launcher} {{host}}"), &flags).exited(1);
    let lines = [
        "host down is unreachable",
        "no route \\u{1b}[2J",
        "host bare has no ringperf",
        "host newer has another version of ringperf, 9.0.0",
        "host older has another version",
        "host garbled sent a damaged message",
        "host deaf got no orders",
        "it must pass standard input on",
        "host other ran no ringperf",
        "FAIL rate>=1: its test failed: host down was lost (a -> down)",
        "84 of 90 tests have no result",
    ];
    lines.into_iter().fold(output.printed("6 of 90 pairs"), Output::complained);
    let saved: Value = serde_json::from_slice(&std::fs::read(scratch.path("saved")).unwrap()).unwrap();
    assert_eq!(figures(&saved, "bytes"), [10_240.0; 6]);
}

#[test]
fn wrong_usage_is_named_before_anything_starts() {
    for (hosts, via, flags, cause) in [
        ("a 127.0.0.2\na 127.0.0.3\n", HERE, "", "line 2: the name 'a' is a duplicate of line 1"),
        ("a 127.0.0.2\n-b 127.0.0.3\n", HERE, "", "line 2: '-b' is no host name"),
        ("a;b 127.0.0.2\nc 127.0.0.3\n", HERE, "", "line 1: 'a;b' is no host name"),
        (HOSTS, HERE, "--pattern incast:d", "has no 'd'"),
        ("", "env", "", "with {host} among its arguments"),
        ("", "{host} env", "", "with {host} among its arguments"),
        ("", HERE, "-- -R", "does not take -R"),
        ("", HERE, "--assert rate>=1,p99<=1ms", "--bounceback, which a mesh does not take"),
        ("", HERE, "--assert loss<=1%", "UDP test (-u); change the client flags"),
        ("", HERE, "-- -t 0", "each round must end"),
        ("", HERE, "-- -c 127.0.0.1", "HOSTS names the addresses"),
    ] {
        mesh(RINGPERF, hosts, via, flags).exited(2).complained(cause);
    }
    mesh(RINGPERF, HOSTS, "/nonexistent/launcher {host}", "").exited(1).complained("check --via");
}

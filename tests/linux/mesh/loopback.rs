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
fn serial_takes_a_range_of_hosts_and_sums_up_their_groups() {
    let hosts = "n[08-09] 127.0.0.[2-3]/8 left slots=4\nc 127.0.0.4 right\n";
    let result = json(mesh(RINGPERF, hosts, HERE, "--pattern serial -J -- -n 10K").succeeded());
    assert_eq!(ends(&result, "pairs"), ["c>n08", "c>n09", "n08>c", "n08>n09", "n09>c", "n09>n08"]);
    assert_eq!(figures(&result, "round"), [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]);
    assert_eq!(ends(&result, "groups"), ["left>left", "left>right", "right>left"]);
    assert_eq!(
        number(&result, "groups.0.highest"),
        figures(&result, "bits_per_second")[0].max(figures(&result, "bits_per_second")[2])
    );
    let output = mesh(RINGPERF, hosts, HERE, "--pattern all -- -n 10K").succeeded();
    output.printed("left -> right: 2 pair(s), lowest").printed(", together ");
}

#[test]
fn the_list_itself_may_stand_for_the_file() {
    let flags = format!("mesh 127.0.0.[2-3] --ringperf {RINGPERF} -J");
    let mut command = Host::LOCAL.command(RINGPERF);
    command.args(flags.split(' ')).args(["--via", HERE, "--", "-n", "1K"]);
    let result = json(Process::start(command).finish().succeeded());
    assert_eq!(ends(&result, "pairs"), ["127.0.0.2>127.0.0.3", "127.0.0.3>127.0.0.2"]);
}

#[test]
fn requests_give_a_matrix_of_round_trips() {
    let scratch = Scratch::new();
    let [requests, bulk, page] = ["requests", "bulk", "page.html"].map(|name| scratch.path(name));
    for (program, carrier) in [(RINGPERF, ""), (RINGPERF3, "-u"), (RINGPERF, "--reconnect")] {
        let flags =
            format!("--pattern ring --save {requests} --assert p50<=5s -- --bounceback {carrier} -t 0.2");
        mesh(program, HOSTS, HERE, &flags)
            .succeeded()
            .printed("Median round trip in ")
            .printed("Highest p99");
    }
    run(RINGPERF, &format!("plot {requests} -o {page}")).succeeded();
    assert!(std::fs::read_to_string(page).unwrap().contains("<h3>Median round trip"));
    mesh(RINGPERF, HOSTS, HERE, &format!("--pattern ring --save {bulk} -- -n 10K")).succeeded();
    run(RINGPERF, &format!("compare {requests} {bulk}")).exited(2).complained("different tests");
}

#[test]
fn each_size_is_counted_and_verified() {
    for (program, sizes) in [(RINGPERF, "--frame-sizes 64,1518"), (RINGPERF3, "-u --frame-sizes 64:1,1518:1")]
    {
        let flags = format!("--pattern ring -J --assert damaged<=0 -- {sizes} --verify --blockcount 20");
        let result = json(mesh(program, HOSTS, HERE, &flags).succeeded());
        let size = |bytes| serde_json::json!({ "frame_bytes": bytes, "packets": 10, "lost_packets": 0 });
        assert_eq!(at(&result, "pairs.2.frame_sizes").as_array().unwrap(), &[size(64), size(1518)]);
        assert_eq!(figures(&result, "damaged"), [0.0; 3]);
    }
}

#[test]
fn a_login_that_is_turned_away_is_tried_again() {
    let scratch = Scratch::new();
    // b gets in at its third try, and c never.
    let launcher = scratch.write(
        "launcher",
        r#"host=$1; shift; echo >>$0.$host
        case $host$(wc -l <$0.$host) in b[12] | c*)
            echo 'kex_exchange_identification: Connection closed by remote host' >&2; exit 255 ;;
        esac
        exec "$@""#,
    );
    let output = mesh(RINGPERF, HOSTS, &format!("sh {launcher} {{host}}"), "-J -- -n 1K").exited(1);
    assert_eq!(ends(&json(output.complained("host c is unreachable")), "pairs"), ["a>b", "b>a"]);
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
        ("", HERE, "--assert rate>=1,p99<=1ms", "--bounceback; change the client flags"),
        ("", HERE, "-- --frame-sizes 64,1518 -l 100", "a mix of sizes or one size"),
        ("", HERE, "-- --verify --bounceback", "--verify"),
        (HOSTS, HERE, "--pattern ring --retests 3", "only --pattern pairs"),
        ("", HERE, "--assert loss<=1%", "UDP test (-u); change the client flags"),
        ("", HERE, "-- -t 0", "each round must end"),
        ("", HERE, "-- -c 127.0.0.1", "HOSTS names the addresses"),
    ] {
        mesh(RINGPERF, hosts, via, flags).exited(2).complained(cause);
    }
    mesh(RINGPERF, HOSTS, "/nonexistent/launcher {host}", "").exited(1).complained("check --via");
}

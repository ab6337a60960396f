//! Meshes of namespaces, whose controller has no address on their network.

use super::fabric::{Fabric, NETNS};
use super::*;

#[test]
#[ignore = "needs root, sshd and busybox"]
fn through_sshd_a_host_without_one_is_named_and_a_killed_controller_leaves_nothing() {
    let fabric = Fabric::new(4);
    let (_daemons, ssh) = fabric.sshd(3);
    let output = fabric.mesh(&ssh, "-J -- -n 1M").finish().exited(1);
    let result = json(output.complained("host h4 is unreachable"));
    assert_eq!(figures(&result, "bytes"), [1_048_576.0; 6]);

    fabric.list(3, "");
    for signal in ["INT", "KILL"] {
        let controller = fabric.mesh(&ssh, "--pattern ring -- -b 1M -t 60");
        (1..=3).for_each(|host| drop(fabric.await_test_to(host)));
        assert!((1..=3).all(|host| fabric.agents(host).len() == 1));
        controller.signal(signal);
        let output = controller.finish();
        (signal == "INT").then(|| output.exited(1).complained("interrupted"));
        eventually("the agents end", || (1..=3).all(|host| fabric.agents(host).is_empty()));
    }
}

#[test]
#[ignore = "needs root, sshd and busybox"]
fn forty_hosts_arrive_through_one_jump_host() {
    let fabric = Fabric::new(40);
    let (daemons, ssh) = fabric.sshd(1);
    // h1's sshd, with the default MaxStartups, is the jump host. It stands in for the others' too.
    let jump = ssh.replace("{host}", "h1 nsenter --net=/run/netns/{host}");
    let result = json(fabric.mesh(&jump, "-J --pattern ring -- -n 1K").finish().succeeded());
    assert_eq!(figures(&result, "bytes"), [1024.0; 40]);
    daemons[0].await_text("MaxStartups");
}

#[test]
#[ignore = "needs root"]
fn one_slow_host_in_eight_is_named() {
    let fabric = Fabric::new(8);
    fabric.shell(
        "for n in $(seq 8); do tc -n h$n qdisc add dev eth0 root tbf rate 20mbit burst 32k latency 20ms; done
         tc -n h5 qdisc change dev eth0 root tbf rate 2mbit burst 4k latency 20ms",
    );
    let result = json(fabric.mesh(NETNS, "-J -- -t 0.25").finish().succeeded());
    assert_eq!(ends(&result, "pairs").len(), 56);
    // A busy machine can slow other tests, which are then rightly named too.
    let is_host = |found: &&Value| found["from"].is_null() != found["to"].is_null();
    let hosts: Vec<&Value> = at(&result, "outliers").as_array().unwrap().iter().filter(is_host).collect();
    assert_eq!(hosts.len(), 1, "{}", result["outliers"]);
    let line = hosts[0]["text"].as_str().unwrap();
    assert!(
        line.starts_with("host h5 sends") && line.contains("limit: ") && !line.contains("unknown"),
        "{line}"
    );
}

/// The rates would add up to more if the streams did not run together.
#[test]
#[ignore = "needs root and faketime"]
fn an_incast_adds_up_to_the_shaper_where_the_clocks_differ() {
    let fabric = Fabric::new(8);
    fabric.shell("tc qdisc add dev port1 root tbf rate 100mbit burst 128k latency 30ms");
    let launcher = fabric.scratch.write(
        "launcher",
        r#"host=$1; shift; exec ip netns exec $host faketime -f $(printf %+d $((${host#h} * 2 - 8))) "$@""#,
    );
    let via = format!("env FAKETIME_DONT_FAKE_MONOTONIC=1 sh {launcher} {{host}}");
    undisturbed(|| {
        let result = json(fabric.mesh(&via, "-J --pattern incast:h1 -- -t 3").finish().succeeded());
        // The shaper counts whole frames.
        let payload = 100e6 * 1448.0 / 1514.0;
        for total in
            [figures(&result, "bits_per_second").iter().sum(), number(&result, "total_bits_per_second")]
        {
            assert_timing!((total / payload - 1.0).abs() < 0.03, "{total} in {result}");
        }
    });
}

#[test]
#[ignore = "needs root"]
fn a_host_that_dies_or_freezes_is_named_and_a_stranger_is_refused() {
    let fabric = Fabric::new(6);
    fabric.list(5, "");
    let controller = fabric.mesh(NETNS, "-J --timeout 3 --pattern all -- -b 1M -t 4");
    let port = fabric.await_test_to(1);
    for (host, signal) in [(4, "KILL"), (5, "STOP")] {
        fabric.shell(&format!("kill -s {signal} {}", fabric.agents(host)[0]));
    }
    let from = |host: &str| {
        fabric.start("ip", &format!("netns exec {host} {RINGPERF3} -c 198.18.0.1 -p {port} -n 1K")).finish()
    };
    from("h6").exited(1);
    from("h2").succeeded();
    let output = controller.finish().exited(1).complained("host h4 died midway: its launcher ended");
    let result = json(output.complained("host h5 died midway: no answer for 3 s"));
    assert_eq!(ends(&result, "pairs"), ["h1>h2", "h1>h3", "h2>h1", "h2>h3", "h3>h1", "h3>h2"]);
    assert_eq!(ends(&result, "failed_pairs").len(), 14);
    assert!((1..=5).all(|host| fabric.agents(host).is_empty()));
}

#[test]
#[ignore = "needs root and nftables"]
fn the_hosts_look_names_up_and_a_firewall_is_named() {
    let fabric = Fabric::new(4);
    fabric.list(0, "h1\nh2\nh3\nh4\n");
    // As on Debian, each host has its own name on a loopback address. No one knows h4.
    let launcher = fabric.scratch.write(
        "launcher",
        r#"for n in 1 2 3; do [ h$n = $1 ] && echo 127.0.1.1 h$n || echo 198.18.0.$n h$n; done >/run/$1
        exec ip netns exec $1 sh -c 'mount --bind /run/$0 /etc/hosts && exec "$@"' "$@""#,
    );
    fabric.shell(
        "ip netns exec h3 nft 'table inet t { chain in { type filter hook input priority 0; tcp dport 7000 reject with tcp reset; }; }'",
    );
    let output = fabric.mesh(&format!("sh {launcher} {{host}}"), "-J -- -n 1K -p 7000").finish().exited(1);
    let output = output.complained("host h4 has no address").complained("every test to host h3 failed");
    assert_eq!(ends(&json(output), "pairs"), ["h1>h2", "h2>h1", "h3>h1", "h3>h2"]);
}

#[test]
#[ignore = "needs root"]
fn sixty_four_hosts_finish() {
    let fabric = Fabric::new(64);
    let (mut controller, mut peak_kib) = (fabric.mesh(NETNS, "-J --retests 4 -- -n 1000 -b 1M"), 0);
    while let Some(kib) = controller.is_running().then(|| controller.status("VmHWM")).flatten() {
        peak_kib = kib;
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    let result = json(controller.finish().succeeded());
    assert_eq!((count(&result, "rounds"), figures(&result, "bytes")), (126, vec![1000.0; 64 * 63]));
    assert!((1..100_000).contains(&peak_kib), "{peak_kib}");
}

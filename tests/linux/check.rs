//! `check` finds each planted fault, and nothing else. The cases run side by side, on slow links.

use super::*;

/// A router that shapes both directions to 10 Mbit/s.
pub struct Link {
    pub pair: Pair,
    pub router: Host,
}

impl Link {
    pub fn unshaped() -> Self {
        let (pair, router) = Pair::routed();
        Self { pair, router }
    }

    fn new() -> Self {
        Self::unshaped().shaped("port0", "10mbit", "32k").shaped("port1", "10mbit", "32k")
    }

    /// `port1` carries the forward direction. The burst makes up for a router that has lost its core.
    fn shaped(self, port: &str, rate: &str, queue: &str) -> Self {
        // A shaper sends from whichever core runs it, and veth queues on that core, so a late core would reorder a
        // flow. This gives each flow one core's queue.
        for host in [&self.pair.client, &self.router, &self.pair.server] {
            host.set_in_sysfs("*/queues/rx-0/rps_cpus", "3");
        }
        self.with(&format!("tc qdisc replace dev {port} root tbf rate {rate} burst 32k limit {queue}"))
    }

    pub fn with(self, script: &str) -> Self {
        self.router.shell(script);
        self
    }

    fn rule(self, rule: &str) -> Self {
        self.router.shell(&rule_script(rule));
        self
    }

    /// The forward direction is hashed over `port1` and `port2`. Policy 3 hashes the ports. Between namespaces,
    /// policy 1 takes a number that each socket draws, as a flow label is.
    fn bundled(self, policy: u32) -> Self {
        let server = self.pair.server.id();
        self.router.shell(&format!("ip link add port2 up type veth peer name link1 netns {server}"));
        self.pair.server.shell(
            "ip link set link1 address 02:00:00:00:00:02 up
             for each in all link1; do echo 0 > /proc/sys/net/ipv4/conf/$each/rp_filter; done",
        );
        self.with(&format!(
            "cd /proc/sys/net/ipv4; echo 0x37 > fib_multipath_hash_fields; echo {policy} > fib_multipath_hash_policy
             ip neighbour add 198.18.0.2 lladdr 02:00:00:00:00:02 dev port2
             ip route replace 198.18.0.2 nexthop dev port1 nexthop dev port2"
        ))
        .shaped("port2", "10mbit", "32k")
    }

    pub fn check(self, flags: &str) -> Running {
        let server = Server::on(&self.pair.server, RINGPERF, "");
        let client = self
            .pair
            .client
            .start(RINGPERF, &format!("check {} -p {} -J {flags}", Pair::SERVER, server.port));
        Running { client, _server: server, link: self }
    }
}

fn rule_script(rule: &str) -> String {
    format!(
        "nft add table inet t; nft 'add chain inet t through {{ type filter hook forward priority 0; }}'
         nft 'add rule inet t through {rule}'"
    )
}

pub struct Running {
    client: Process,
    _server: Server,
    link: Link,
}

impl Running {
    /// Each of `expected` is a kind and a direction.
    #[track_caller]
    pub fn finds(self, expected: &[&str]) -> Value {
        let output = self.client.finish();
        println!("{}", output.stderr);
        let result = json(output.exited(if expected.is_empty() { 0 } else { 3 }));
        let name = |finding: &Value| {
            [&finding["kind"], &finding["direction"]].map(|word| word.as_str().unwrap()).join(" ")
        };
        let found: Vec<String> = result["findings"].as_array().unwrap().iter().map(name).collect();
        assert_eq!(found, expected, "{result:#}");
        result
    }
}

#[track_caller]
pub fn assert_near(result: &Value, path: &str, expected: f64, factor: f64) {
    assert!((expected / factor..=expected * factor).contains(&number(result, path)), "{path}: {result:#}");
}

const NARROW: &str = "ip route replace 198.18.0.1 dev port0 mtu lock 1371";
/// Both directions go through `ifb0`.
const ONE_MEDIUM: &str = "ip link add ifb0 up type ifb
    for port in port0 port1; do
        tc qdisc add dev $port ingress
        tc filter add dev $port ingress u32 match u32 0 0 action mirred egress redirect dev ifb0
    done";

#[test]
#[ignore = "needs root, network namespaces, nft and tc"]
fn faults_of_size_and_rate_are_named() {
    let healthy = Link::new().check("--rate 9M -t 2");
    let narrow = Link::new().with(NARROW).check("-t 2");
    let black_hole = Link::new().rule("oifname port1 meta length > 1400 drop").check("-t 2");
    let slow = Link::new().shaped("port0", "5mbit", "16k").check("--rate 9M -t 2");
    let bloated = Link::new().shaped("port1", "10mbit", "500k").check("--rate 9M -t 2");
    let policed = Link::unshaped()
        .shaped("port0", "10mbit", "32k")
        .rule("oifname port1 limit rate over 500 kbytes/second drop")
        .check("--rate 9M -t 2");
    let own_shaper = Link::new();
    own_shaper.pair.client.shell("tc qdisc add dev link0 root tbf rate 4mbit burst 16k latency 5ms");
    let own_shaper = own_shaper.check("--rate 9M -t 2 --skip bufferbloat");
    let tcp_black_hole =
        Link::new().rule("oifname port1 meta l4proto tcp meta length > 1400 drop").check("-t 2");
    let few_packets = Link::new()
        .rule("oifname port1 limit rate over 1000/second burst 50 packets drop")
        .check("--rate 9M -t 2");
    let half_duplex =
        Link::unshaped().with(ONE_MEDIUM).shaped("ifb0", "10mbit", "32k").check("--rate 9M -t 2");

    let result = healthy.finds(&[]);
    assert_near(&result, "link.forward.capacity_bits_per_second", 10e6, 1.1);
    assert_near(&result, "link.reverse.capacity_bits_per_second", 10e6, 1.1);
    assert_eq!(count(&narrow.finds(&["mtu reverse"]), "findings.0.mtu"), 1371);
    let result = black_hole.finds(&["mtu_black_hole forward"]);
    assert_eq!(count(&result, "findings.0.mtu"), 1400);
    assert!(number(&result, "link.forward.tcp_bits_per_second") > 2e6, "{result:#}");
    assert_near(&slow.finds(&["below_rate reverse"]), "findings.0.bits_per_second", 5e6, 1.15);
    assert_near(&bloated.finds(&["bufferbloat forward"]), "findings.0.rise_ms", 400.0, 1.6);
    let result = policed.finds(&["policer forward"]);
    assert_near(&result, "findings.0.bits_per_second", 4.15e6, 1.15);
    // nft's bucket holds one second's worth.
    assert_near(&result, "findings.0.burst_bytes", 512e3, 1.6);
    assert_eq!(at(&own_shaper.finds(&["host_limit forward"]), "findings.0.limit"), "sender_queue");
    assert_eq!(at(&tcp_black_hole.finds(&["mtu_black_hole forward"]), "findings.0.transport"), "tcp");
    few_packets.finds(&["loss forward"]);
    assert_eq!(
        at(&half_duplex.finds(&["below_rate forward", "below_rate reverse"]), "findings.0.shared"),
        true
    );
}

#[test]
#[ignore = "needs root, network namespaces, nft and tc"]
fn faults_of_flows_and_packets_are_named() {
    let lossy = Link::new().rule("oifname port0 numgen random mod 100 < 3 drop").check("-t 2");
    let bad_member =
        Link::new().bundled(3).rule("oifname port2 numgen random mod 100 < 10 drop").check("-t 2");
    let unpinnable =
        Link::new().bundled(1).rule("oifname port2 numgen random mod 100 < 10 drop").check("-t 2");
    let dead = Link::new().rule("oifname port1 udp sport & 6 == 2 drop").check("-t 2");
    let marks = Link::new()
        .rule("oifname port1 ip dscp ef ip dscp set af11")
        .rule("oifname port1 ip dscp cs6 drop")
        .rule("oifname port1 ip dscp af41 numgen inc mod 3 == 0 drop")
        .rule("oifname port0 ip ecn set not-ect")
        .check("-t 2");
    let damaging = Link::new()
        .rule("oifname port1 udp length > 1000 numgen inc mod 20 == 0 @th,4000,32 set 0")
        .check("-t 2");
    let stalling = Link::new().rule("oifname port1 tcp sport & 2 == 2 meta length > 1000 drop").check("-t 2");
    let against_tcp = Link::new()
        .rule("oifname port1 meta l4proto tcp meta length > 1000 numgen inc mod 20 == 0 @th,4000,32 set 0")
        .rule("oifname port0 meta l4proto tcp meta length > 1000 numgen inc mod 10 == 0 drop")
        .check("-t 2");
    let cut = Link::new().check("-t 12");
    let cut_in_tcp = Link::new()
        .with("nft 'add table inet t; add set inet t cut { type ipv4_addr; flags dynamic, timeout; }'")
        .rule("oifname port1 ip protocol tcp quota over 1200 kbytes numgen inc mod 1000000 == 0 add @cut { ip daddr timeout 1s }")
        .rule("ip daddr @cut drop")
        .check("-t 2");
    cut.client.await_text("watching for");
    cut.link
        .router
        .shell(&format!("sleep 3; {}; sleep 0.5; nft flush ruleset", rule_script("oifname port0 drop")));

    assert_near(&lossy.finds(&["loss reverse"]), "findings.0.lost_percent", 3.0, 1.6);
    assert_near(&bad_member.finds(&["bad_flows forward"]), "findings.0.lost_percent", 10.0, 1.6);
    unpinnable.finds(&["bad_flows forward"]);
    let result = dead.finds(&["bad_flows forward"]);
    let ports = at(&result, "findings.0.ports").as_array().unwrap();
    assert!(ports.iter().all(|port| port.as_u64().unwrap() & 6 == 2), "{result:#}");
    let result = marks.finds(&["dscp_remarked forward", "dscp_dropped forward", "ecn_bleached reverse"]);
    let classes = ["0.classes.0.dscp", "0.classes.0.became", "1.classes.0.dscp", "1.classes.1.dscp"];
    assert_eq!(classes.map(|path| count(&result, &format!("findings.{path}"))), [46, 10, 34, 48]);
    damaging.finds(&["damage forward"]);
    let result = stalling.finds(&["bad_flows forward"]);
    let ports = at(&result, "findings.0.ports").as_array().unwrap();
    assert!(ports.iter().all(|port| port.as_u64().unwrap() & 2 == 2), "{result:#}");
    against_tcp.finds(&["loss reverse", "damage forward"]);
    cut_in_tcp.finds(&["outage forward"]);
    // A sender's own stalls are no part of an outage.
    let result = cut.finds(&["outage reverse"]);
    assert!(number(&result, "findings.0.total_ms") > 100.0, "{result:#}");
}

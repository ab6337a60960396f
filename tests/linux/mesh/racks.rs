//! Two racks of three hosts, with 30 Mbit/s ports and a trunk between them.

use super::fabric::{Fabric, NETNS};
use super::*;

fn two_racks() -> Fabric {
    let fabric = Fabric::new(6);
    fabric.shell(
        "ip link add br1 up type bridge
         ip link add trunk0 up master br0 type veth peer trunk1
         ip link set trunk1 up master br1
         for n in 4 5 6; do ip link set port$n master br1; done
         for n in $(seq 6); do
             ip -n h$n link set eth0 gso_max_segs 4
             tc -n h$n qdisc add dev eth0 root tbf rate 30mbit burst 64k latency 10ms
         done
         for try in $(seq 500); do [ $(bridge link | grep -c forwarding) = 8 ] && exit; sleep 0.01; done; false",
    );
    fabric.list(0, "h[1-3] 198.18.0.[1-3]/24\nh[4-6] 198.18.0.[4-6]/24\n");
    fabric
}

fn set_trunk(fabric: &Fabric, rate: &str) {
    fabric.shell(&format!(
        "for n in 0 1; do tc qdisc replace dev trunk$n root tbf rate {rate} burst 64k latency 10ms; done"
    ));
}

fn has_the_trunk(result: &Value) -> bool {
    let sides = serde_json::json!([["h1", "h2", "h3"], ["h4", "h5", "h6"]]);
    result["outliers"][0]["kind"] == "bottleneck" && result["outliers"][0]["sides"] == sides
}

#[test]
#[ignore = "needs root"]
fn a_trunk_is_one_finding_and_hides_no_slow_link() {
    let fabric = two_racks();
    let [base, new] = ["base", "new"].map(|name| fabric.scratch.path(name));
    let mesh =
        |file: &str| fabric.mesh(NETNS, &format!("-J --save {file} --assert rate>=24M -- -t 0.3")).finish();
    set_trunk(&fabric, "40mbit");
    undisturbed(|| {
        let output = mesh(&base);
        assert_timing!(output.stderr.contains("PASS rate>=24M: it holds for 30 of 30 pairs ("), "{output}");
        let result = json(output.succeeded());
        assert_timing!(
            has_the_trunk(&result) && ends(&result, "outliers") == [">"],
            "{}",
            result["outliers"]
        );
        let together = number(&result, "outliers.0.value");
        assert_timing!((34e6..43e6).contains(&together), "{together}");
    });

    // Each pair is as fast alone as before, but for one, whose first test shares the trunk.
    set_trunk(&fabric, "32mbit");
    fabric.shell(
        "tc qdisc add dev port5 root handle 1: htb
         tc class add dev port5 parent 1: classid 1:1 htb rate 16mbit burst 32k
         tc filter add dev port5 parent 1: protocol ip u32 match ip src 198.18.0.2 flowid 1:1",
    );
    undisturbed(|| {
        let output = mesh(&new);
        assert_timing!(output.stderr.contains("FAIL rate>=24M: it holds for 29 of 30 pairs"), "{output}");
        let result = json(output.exited(3).complained("(h2 -> h5)"));
        assert_timing!(
            has_the_trunk(&result) && ends(&result, "outliers") == [">", "h2>h5"],
            "{}",
            result["outliers"]
        );
    });
    let output = run(RINGPERF, &format!("compare {base} {new}")).exited(3);
    for row in ["bottleneck h1, h2, h3 -> h4, h5, h6: rate", "h2 -> h5: rate"] {
        assert!(
            output.stdout.lines().any(|line| line.starts_with(row) && line.contains("REGRESSION")),
            "{output}"
        );
    }
}

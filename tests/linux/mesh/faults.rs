//! Faults that a rate does not show.

use super::fabric::{Fabric, NETNS};
use super::*;

#[test]
#[ignore = "needs root"]
fn a_port_with_a_small_mtu_is_named_as_that() {
    let fabric = Fabric::new(4);
    // A batch would cross a veth pair whole, whatever its MTU.
    let flags = "-J -- --frame-sizes 64,1000,1518 --no-offload -b 5M --blockcount 30";
    for (port, fix) in [("link set port3 mtu", ""), ("-n h3 link set eth0 mtu", "ip link set port3 mtu 1500")]
    {
        fabric.shell(&format!("ip {port} 1400; {fix}"));
        let result = json(fabric.mesh(NETNS, flags).finish().succeeded());
        let findings = at(&result, "outliers").as_array().unwrap();
        let mtus: Vec<&Value> = findings.iter().filter(|found| found["kind"] == "mtu").collect();
        let text = "small MTU on every link to and from host h3: frames of 1518 bytes are lost and those of 1000 arrive";
        assert!(mtus.len() == 1 && mtus[0]["text"].as_str().unwrap().starts_with(text), "{findings:?}");
        assert!(findings.iter().all(|found| found["figure"] != "lost_percent"), "{findings:?}");
    }
}

#[test]
#[ignore = "needs root and nftables"]
fn a_host_that_damages_data_is_named_and_fails_the_mesh() {
    let fabric = Fabric::new(3);
    fabric.shell(
        "ip netns exec h2 nft 'table ip t { chain in { type filter hook input priority 0; udp length 1008 @th,1664,16 set 0x5555; }; }'",
    );
    let output = fabric.mesh(NETNS, "-- -u --verify --no-offload -l 1000 -b 5M --blockcount 10").finish();
    output.exited(3).printed("DAMAGED: 20 datagram(s) on every link to host h2");
}

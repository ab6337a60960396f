//! `check` on paths that netem makes.

use super::*;
use crate::linux::check::{Link, assert_near};

#[test]
#[ignore = "boots an emulated machine"]
fn what_netem_does_to_packets_is_named() {
    Guest::SMALL.run(|| {
        let link = Link::unshaped().with(
            "tc qdisc add dev port1 root netem delay 20ms reorder 10%
             tc qdisc add dev port0 root netem delay 20ms duplicate 3% corrupt 3%",
        );
        // Some damage hits the headers that the router or the card reads, and is then plain loss.
        let running = link.check("-b 2M -t 3 --skip loss,dscp_remarked,dscp_dropped,ecn_bleached");
        let result = running.finds(&["reordering forward", "duplicates reverse", "damage reverse"]);
        assert_near(&result, "findings.1.duplicates_percent", 3.0, 2.5);
        assert!(number(&result, "link.round_trip_ms") > 39.0, "{result:#}");
    });
}

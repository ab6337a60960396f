//! Real drivers' counters, by their names in Linux 6.12, through to the split of the loss.

use super::*;
use crate::report::{DatagramFigures, DirectionReport, End};

type Named<'a> = &'a [(&'a str, u64)];

/// Each counter starts at 1,000, and then rises by its number.
fn card(name: &str, interface: Named<'_>, driver: Named<'_>, time: u64) -> Device {
    let counts =
        |named: Named<'_>| named.iter().map(|&(name, rise)| (name.into(), 1000 + rise * time)).collect();
    Device {
        name: name.into(),
        is_lowest: true,
        counts: counts(interface),
        driver_counts: counts(driver),
        ..Device::default()
    }
}

fn report(flow: Flow, devices: impl Fn(u64) -> Vec<Device>) -> HostReport {
    let [before, after] =
        [0, 1].map(|time| HostCounters { devices: devices(time), ..HostCounters::default() });
    between(&before, &after, flow, Duration::from_secs(1))
}

/// The receiver's share of 100 lost datagrams, and the path's.
fn shares(host: HostReport) -> (u64, u64) {
    let mut sender = End::default();
    sender.figures.datagrams = Some(DatagramFigures { total: 1000, ..DatagramFigures::default() });
    sender.evidence.drops = Some(0);
    let mut receiver = End { host: Some(Box::new(host)), ..sender.clone() };
    receiver.figures.datagrams =
        Some(DatagramFigures { total: 1000, lost: 100, ..DatagramFigures::default() });
    let direction = DirectionReport::judge(Flow::Sending, &[(Some(&sender), Some(&receiver))], None, None);
    direction.loss.map(|split| (split.receiver.unwrap(), split.path.unwrap())).unwrap()
}

#[test]
fn each_drivers_drops_are_the_receivers_once() {
    let cards: [(&str, Named<'_>, Named<'_>); 8] = [
        ("ice", &[("rx_dropped", 0)], &[("rx_dropped", 70), ("rx_dropped.nic", 0)]),
        ("i40e", &[("rx_missed_errors", 0)], &[("rx_missed_errors", 70), ("port.rx_discards", 0)]),
        ("i40e's port", &[], &[("port.rx_discards", 70)]),
        ("ixgbe", &[("rx_missed_errors", 30)], &[("rx_missed_errors", 30), ("rx_no_dma_resources", 40)]),
        ("gve", &[("rx_dropped", 0)], &[("rx_dropped", 70)]),
        ("gve's queues", &[], &[("rx_no_buffers_posted[0]", 30), ("rx_no_buffers_posted[1]", 40)]),
        ("bnxt_en", &[("rx_missed_errors", 70)], &[("rx_total_ring_discards", 70)]),
        ("mlx5", &[("rx_missed_errors", 40)], &[("rx_out_of_buffer", 40), ("rx_discards_phy", 30)]),
    ];
    for (driver, interface, own) in cards {
        let host = report(Flow::Receiving, |time| vec![card("eth0", interface, own, time)]);
        assert_eq!(shares(host), (70, 30), "{driver}");
    }
}

#[test]
fn a_bond_does_not_count_ixgbes_missed_frames_twice() {
    let missed = [("rx_missed_errors", 60)];
    let devices = |time| {
        let bond = Device { is_lowest: false, ..card("bond0", &missed, &[], time) };
        vec![bond, card("eth0", &missed, &[("rx_no_dma_resources", 10)], time)]
    };
    assert_eq!(shares(report(Flow::Receiving, devices)), (70, 30));
}

#[test]
fn the_function_below_azures_interface_is_named_with_its_drops() {
    let devices = |time| {
        let synthetic = Device { is_lowest: false, ..card("eth0", &[("rx_dropped", 0)], &[], time) };
        vec![synthetic, card("enP1s1", &[], &[("rx_out_of_buffer", 70)], time)]
    };
    let host = report(Flow::Receiving, devices);
    assert_eq!(host.interface, "enP1s1");
    assert_eq!(shares(host), (70, 30));
}

#[test]
fn an_instances_limits_are_named_at_the_end_that_they_bear_on() {
    let ena =
        [("bw_in_allowance_exceeded", 3), ("bw_out_allowance_exceeded", 2), ("pps_allowance_exceeded", 1)];
    let host = |flow| report(flow, |time| vec![card("ens5", &[], &ena, time)]);
    let names = |flow| Vec::from_iter(host(flow).counters.iter().map(|counter| counter.name));
    assert_eq!(names(Flow::Sending), ["bw_out_allowance_exceeded", "pps_allowance_exceeded"]);
    assert_eq!(names(Flow::Receiving), ["bw_in_allowance_exceeded", "pps_allowance_exceeded"]);
    // They count what was only queued, too.
    assert_eq!(shares(host(Flow::Receiving)), (0, 100));
}

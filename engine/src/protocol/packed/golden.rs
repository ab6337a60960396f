//! The bytes that the released builds read and write. If a test here fails, it is the code that has to change.

use std::time::Duration;

use serde_json::json;

use super::acknowledgement::Answers;
use super::extension::{END, Extension};
use super::iperf3::{ClientExtension, Note};
use super::peer_stats::PeerStats;
use super::side::{self, Side};
use super::side_connection::SideRequest;
use crate::plan::{EngineOptions, SizeMix, Spin, Technique, Tuning};
use crate::protocol::classic::opening;
use crate::protocol::extras::Extras;
use crate::reconnect::Replies;
use crate::report::{Counter, End};
use crate::units::ByteCount;
use crate::wire::datagram::Layout;
use crate::wire::pattern::Seed;

fn bytes(hex: &str) -> Vec<u8> {
    let digits: String = hex.split_whitespace().collect();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

#[test]
fn the_extension_and_its_tail() {
    let extension = Extension {
        test: 0x0102_0304_0506_0708,
        stream: 2,
        streams: 3,
        omit: Duration::from_millis(1500),
        token: 0x1112_1314_1516_1718,
        header_uncounted: true,
        no_offload: false,
        zerocopy: true,
        restrictions: 0x8001,
        extras: Extras {
            seed: Some(Seed(0x0102_0304_0506_0708)),
            mix: Some(SizeMix::new(&[(ByteCount(18), 7), (ByteCount(1472), 1)]).unwrap().with_window(8)),
            replies: Some(Replies { size: ByteCount(100), hold: Duration::from_micros(250) }),
        },
    };
    let golden = bytes(
        "52504631 01 3d 8001 0102030405060708 00000002 00000003 000005dc 00000000000f4240 1112131415161718
         00000064 000000fa 0008 0002 0012 0007 05c0 0001",
    );
    let mut settings = vec![0; END];
    extension.encode(1_000_000, &mut settings);
    assert_eq!(settings, [vec![0; 148], golden].concat());
    assert_eq!(Extension::decode(&settings), Some((extension, 1_000_000)));
    Extension { no_offload: true, ..Extension::default() }.encode(0, &mut settings);
    assert_eq!(settings[153], 2);
}

#[test]
fn side_datagrams() {
    let cases = [
        (Side::TokenRequest, "01", "0000000000000000"),
        (Side::Token(5), "02", "0000000000000005"),
        (Side::EchoRequest(6), "03", "0000000000000006"),
        (Side::Echo(7), "04", "0000000000000007"),
        (Side::Refusal("no".to_owned()), "05", "6e6f"),
        (Side::PeerStats(Box::default()), "06", &format!("52504631 00000033 {}", "ff".repeat(51 * 8))),
        (Side::Offer(vec![1, 2]), "07", "0102"),
        (Side::Accepted, "08", ""),
        (Side::Start, "09", ""),
    ];
    for (message, kind, body) in cases {
        let golden = bytes(&format!("ffffffff 52504631 {kind}000000 ffffffff 00000000 {body}"));
        assert_eq!(message.encode(Layout::Id64), golden);
        assert_eq!(Side::decode(&golden), Some(message));
    }
    assert_eq!(Side::Start.encode(Layout::Id32), bytes("ffffffff 52504631 09000000 00000000 00000000"));
    assert_eq!(side::opener(vec![0; 12]), bytes("00000000 52504631 10000000"));
    assert_eq!(side::lone_opener(vec![0; 12]), bytes("00000001 52504631 10000000"));
    let mut report = [0xFF; 12];
    side::mark_report(&mut report);
    assert_eq!(report[..], bytes("ffffffff 52504631 11000000"));
}

#[test]
fn side_connections() {
    for (request, start) in [
        (SideRequest::PeerStats(9), "00000001 0000000000000009"),
        (SideRequest::Echo, "00000002"),
        (SideRequest::Request((9, 4)), "00000003 0000000000000009 00000004"),
    ] {
        let mut golden = bytes(&format!("52504631 {start}"));
        golden.resize(64, 0);
        assert_eq!(request.encode()[..], golden);
        assert_eq!(SideRequest::decode(&golden), Some(request));
    }
}

#[test]
fn acknowledgements() {
    let golden = |length: &str, rest: &str| {
        bytes(&format!("00000002 {length} 00000000 0002000100080003 52504631 {rest}"))
    };
    assert_eq!(
        opening::ack(None, Answers { extras: true, same_host: false }),
        golden("0000001c", "00000002")
    );
    assert_eq!(
        opening::ack(None, Answers { extras: false, same_host: true }),
        golden("0000001c", "00000004")
    );
    assert_eq!(opening::refusal("no"), golden("0000001e", "00000001 6e6f"));
}

#[test]
fn each_peer_statistic_keeps_its_place() {
    const BIAS: u64 = 1 << 59;
    const SECOND: u64 = 1_000_000_000;
    let figures = [1000, 2 * SECOND, 50, 4, 3, 2, 7000];
    let evidence = [500_000, 250_000, 9, 1500, 4096, 11, 12_000, 125_000, 62_500, 750_000];
    let delay = [46, BIAS + 2 * SECOND, BIAS + SECOND, BIAS + 3 * SECOND, 0];
    let more_evidence = [5, 8_000_000, 77, 6];
    let host = [3 * SECOND, 31_250, 875_000, 1, 375_000, 625_000, 60];
    let mut list: Vec<_> =
        [&figures[..], &evidence, &delay, &more_evidence, &host].concat().into_iter().map(Some).collect();
    list.push(Some(u64::from_be_bytes(*b"\0e e fq_")));
    list.resize(40, None);
    list.push(Some(3 << 48 | 13));
    list.resize(50, None);
    list.extend([0xFFF << 48 | 0x101, 1, 8 << 16 | 20].map(Some));
    list.resize(60, None);
    list.extend([10, 40, 6].map(Some));

    let end = End::from_peer_stats(&PeerStats::from_list(list.clone()));
    assert_eq!(end.to_peer_stats().numbers(), list);
    let counts = end.figures.datagrams.unwrap();
    assert_eq!((end.figures.bytes.0, end.figures.end.as_secs()), (1000, 2));
    assert_eq!([counts.total, counts.lost, counts.reordered, counts.duplicates], [50, 4, 3, 2]);
    assert_eq!((counts.jitter.as_micros(), end.figures.tcp.unwrap().retransmits), (7, 11));
    let (found, delay) = (end.evidence, end.figures.delay.unwrap());
    let shares = [found.busy, found.blocked, found.window_limited, found.buffer_limited, found.sending];
    assert_eq!(shares.map(|share| share.unwrap().0), [0.5, 0.25, 0.125, 0.0625, 0.75]);
    assert_eq!([found.drops, found.receive_queue, found.resent], [9, 77, 6].map(Some));
    assert_eq!([delay.mean().0, delay.min().0, delay.max().0], [2.0, 1.0, 3.0]);
    let host = end.host.unwrap();
    assert_eq!((host.qdisc.as_str(), host.qdisc_packets), ("fq_", Some(60)));
    assert_eq!((host.counters[0].name, host.counters[0].count), ("tx_dropped", 13));
    assert_eq!(end.damage.unwrap().first[0].datagram, Some(7));
    assert_eq!(end.sizes.unwrap().received, [40, 6]);
}

#[test]
fn each_counter_keeps_its_code() {
    let names = "
        qdisc dropped, qdisc overlimits, ingress dropped, tx_dropped,
        tx_errors, veth tx_dropped, rx_dropped, rx_missed_errors,
        rx_fifo_errors, rx_over_errors, rx_crc_errors, rx_frame_errors,
        rx_length_errors, softnet dropped, softnet time_squeeze, IpInHdrErrors,
        Ip6InHdrErrors, IpReasmFails, Ip6ReasmFails, IpInReceives less IpInDelivers,
        Ip6InReceives less Ip6InDelivers, UdpInCsumErrors, Udp6InCsumErrors, TcpInCsumErrors,
        UdpRcvbufErrors, Udp6RcvbufErrors, UdpMemErrors, Udp6MemErrors,
        rx_out_of_buffer, rx_discards_phy, rx_crc_errors_phy, rx_pause_ctrl_phy,
        tx_pause_ctrl_phy, rx_no_dma_resources, rx_flow_control_xoff, tx_flow_control_xoff,
        port.rx_dropped, port.rx_crc_errors, port.link_xoff_rx, port.link_xoff_tx,
        rx_dropped.nic, rx_crc_errors.nic, link_xoff_rx.nic, link_xoff_tx.nic,
        rx_total_discard_pkts, rx_fcs_err_frames, rx_pause_frames, tx_pause_frames,
        rx_pause, tx_pause,";
    for (name, code) in names.split_terminator(',').map(str::trim).zip(0..) {
        assert_eq!(Counter::from_code(code, 0).map(|counter| counter.name), Some(name));
    }
}

#[test]
fn each_technique_keeps_its_bit() {
    let names = "sendfile blocking-writes notsent-lowat rcvlowat turns sndbuf cork naps truncate";
    for (bit, name) in names.split(' ').enumerate() {
        assert_eq!(Tuning(1 << bit).iter().map(Technique::name).collect::<Vec<_>>(), [name]);
    }
    let restrictions =
        |spin| EngineOptions { spin, tuning: Tuning::AUTO, ..EngineOptions::default() }.restrictions();
    assert_eq!([Spin::Auto, Spin::Always, Spin::Never].map(restrictions), [0, 0x4000, 0x8000]);
}

#[test]
fn iperf3s_objects() {
    let extension = ClientExtension {
        version: 1,
        no_offload: true,
        any_block_size: true,
        time_ns: 2,
        omit_ns: 3,
        awaits_amount: true,
        restrictions: 4,
        verify: Some(5),
        mix: vec![(18, 7)],
        mix_window: 6,
        host_proof: 7,
    };
    let golden = json!({
        "version": 1, "no_offload": true, "any_block_size": true, "time_ns": 2, "omit_ns": 3, "awaits_amount": true,
        "restrictions": 4, "verify": 5, "mix": [[18, 7]], "mix_window": 6, "host_proof": 7,
    });
    assert_eq!(serde_json::to_value(extension).unwrap(), golden);
    let note = Note {
        version: 1,
        refusal: Some("no".to_owned()),
        extras: true,
        same_host: true,
        sending: Some(false),
    };
    let golden =
        json!({ "version": 1, "refusal": "no", "extras": true, "same_host": true, "sending": false });
    assert_eq!(serde_json::to_value(note).unwrap(), golden);
}

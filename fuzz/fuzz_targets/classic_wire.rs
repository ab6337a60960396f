//! Everything that a classic peer sends, and the accounting that follows it.

#![no_main]

use ringperf_engine::internals::classic::{datagram, opening, server_report, settings};
use ringperf_engine::internals::datagram::Header;
use ringperf_engine::internals::packed::{peer_stats, side};
use ringperf_engine::internals::{Jitter, Moment, Tracker, arrival, frames};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = (arrival::sniff(bytes, false), opening::Greeting::read(bytes), side::Side::decode(bytes));
    let _ = (settings::Settings::from_udp(bytes), settings::Settings::from_tcp(bytes));
    let _ = (server_report::ServerReport::decode(bytes), peer_stats::PeerStats::decode(bytes));
    let _ = frames::Frame::read_burst_header(bytes);
    let (format, mut tracker, mut jitter) =
        (datagram::recognise(bytes), Tracker::default(), Jitter::default());
    for datagram in bytes.chunks(20) {
        match format.decode(datagram, tracker.expected()) {
            Header::Data { sequence, sent } => {
                tracker.record(sequence);
                jitter.record(sent, Moment(0));
            }
            Header::Fin { total, .. } => tracker.expect(total),
            Header::Other => {}
        }
        assert!(tracker.lost() <= tracker.expected());
    }
});

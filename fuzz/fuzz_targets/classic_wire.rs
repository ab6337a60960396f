//! Everything that a classic peer sends, and the accounting that follows it.

#![no_main]

use ringperf_engine::internals::datagram::{Dialect, Header};
use ringperf_engine::internals::{
    Jitter, Moment, Tracker, account, frames, opening, server_report, settings, side,
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = (opening::Opening::read(bytes), opening::Greeting::read(bytes), side::Side::decode(bytes));
    let _ = (settings::Settings::from_udp(bytes), settings::Settings::from_tcp(bytes));
    let _ = (server_report::ServerReport::decode(bytes), account::Account::decode(bytes));
    let _ = frames::Frame::read_burst_header(bytes);
    let (dialect, mut tracker, mut jitter) =
        (Dialect::recognise(bytes), Tracker::default(), Jitter::default());
    for datagram in bytes.chunks(20) {
        match dialect.decode(datagram, tracker.expected()) {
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

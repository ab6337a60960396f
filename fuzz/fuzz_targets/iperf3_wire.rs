//! The documents and the datagrams that an iperf3 peer sends.

#![no_main]

use ringperf_engine::internals::Tracker;
use ringperf_engine::internals::datagram::Header;
use ringperf_engine::internals::iperf3::jobs::{LONG_COUNT, SHORT_COUNT};
use ringperf_engine::internals::iperf3::messages::{Parameters, Results};
use ringperf_engine::internals::packed::iperf3::Note;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = (serde_json::from_slice::<Results>(bytes), serde_json::from_slice::<Note>(bytes));
    if let Ok(parameters) = serde_json::from_slice::<Parameters>(bytes) {
        assert!(serde_json::to_vec(&parameters).is_ok());
    }
    for format in [SHORT_COUNT, LONG_COUNT] {
        let mut tracker = Tracker::default();
        for datagram in bytes.chunks(16) {
            if let Header::Data { sequence, .. } = format.decode(datagram, tracker.expected()) {
                tracker.record(sequence);
            }
            assert!(tracker.lost() <= tracker.expected());
        }
    }
});

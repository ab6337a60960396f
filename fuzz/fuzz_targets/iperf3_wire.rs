//! The documents and the datagrams that an iperf3 peer sends.

#![no_main]

use ringperf_engine::internals::Tracker;
use ringperf_engine::internals::datagram::{Dialect, Header};
use ringperf_engine::internals::iperf3::{Note, Parameters, Results};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = (serde_json::from_slice::<Results>(bytes), serde_json::from_slice::<Note>(bytes));
    if let Ok(parameters) = serde_json::from_slice::<Parameters>(bytes) {
        assert!(serde_json::to_vec(&parameters).is_ok());
    }
    for long_counters in [false, true] {
        let (dialect, mut tracker) = (Dialect::iperf3(long_counters), Tracker::default());
        for datagram in bytes.chunks(16) {
            if let Header::Data { sequence, .. } = dialect.decode(datagram, tracker.expected()) {
                tracker.record(sequence);
            }
            assert!(tracker.lost() <= tracker.expected());
        }
    }
});

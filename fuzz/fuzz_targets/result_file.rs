//! Saved results, and iperf3's JSON.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ringperf::fuzzing::result_file(bytes));

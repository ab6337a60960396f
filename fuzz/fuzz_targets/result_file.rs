//! Saved results, and iperf3's JSON.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ringperf::internals::result_file(bytes));

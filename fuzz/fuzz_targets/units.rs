//! Sizes and rates. Times and shares are reached through the command line's target.

#![no_main]

use ringperf_engine::{BitRate, ByteCount, PacketRate};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _ = (text.parse::<BitRate>(), text.parse::<PacketRate>());
    if let Ok(size) = text.parse::<ByteCount>() {
        assert!(size.0.to_string().parse::<ByteCount>().is_ok());
    }
});

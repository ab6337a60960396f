//! Both commands' flags and their values.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| ringperf::internals::command_line(text));

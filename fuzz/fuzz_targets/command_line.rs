//! Both commands' flags and their values.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| ringperf::fuzzing::command_line(text));

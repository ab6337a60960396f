//! Entry points for the fuzzer: each feeds bytes to a parser, and then uses what it accepted.

use std::ffi::OsString;

use ringperf_engine::Share;

use crate::flags::Args;
use crate::program::Program;
use crate::{Dialect, commands, gate, options, results};

pub fn result_file(bytes: &[u8]) {
    if let Ok(file) = results::parse(bytes) {
        gate::summarise_repeats(&file.runs.iter().collect::<Vec<_>>());
        let first = results::Results { runs: file.runs[..1].to_vec(), ..Default::default() };
        commands::compare::runs::compare(&file, &first, Share(0.05)).conclusion();
    }
}

/// The words are the lines of `text`. A server's `-c` would look a name up, and a login would prompt.
pub fn command_line(text: &str) {
    let words: Vec<OsString> =
        ["ringperf", "--loopback"].into_iter().chain(text.lines()).map(Into::into).collect();
    for name in ["ringperf", "ringperf3", "iperf", "iperf3"] {
        let parsed =
            Args::parse(Program::started_as(name.as_ref(), Dialect::Classic), &words, &|_| None).ok();
        parsed
            .filter(|args| {
                !["client", "metrics", "username", "help", "version"].iter().any(|flag| args.has(flag))
            })
            .map(options::interpret);
    }
}

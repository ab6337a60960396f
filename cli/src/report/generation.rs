//! The versions of iperf 2 whose report `--report-as` gives. `classic/template.rs` explains their files.

use crate::flags::values::Allowed;

const DEFAULT: &str = include_str!("generations/default.txt");
const V2_0_5: &str = include_str!("generations/2.0.5.txt");
const V2_0_13: &str = include_str!("generations/2.0.13.txt");
const V2_1: &str = include_str!("generations/2.1.txt");
const V2_2: &str = include_str!("generations/2.2.txt");

#[derive(Debug)]
pub struct Generation {
    /// The value of `--report-as`; empty for ringperf's own report.
    name: &'static str,
    /// Its own file, and then the files that it builds on.
    pub(super) files: &'static [&'static str],
    /// What `iperf -v` prints.
    pub version: &'static str,
    /// Whether `-v` and `-h` print to standard error and exit 1.
    pub help_fails: bool,
    /// Whether it has `-e`.
    pub has_enhanced: bool,
    /// Whether a capital suffix counts by 1024 and a small one by 1000, in sizes and rates alike.
    pub case_sets_base: bool,
    /// Whether a connection with no data gets a line on standard error.
    pub notes_empty_connections: bool,
    /// Whether an amount or a rate below 1 has three decimals.
    pub(super) fine_fractions: bool,
}

impl Generation {
    pub const OWN: Self = Self {
        name: "",
        files: &[DEFAULT],
        version: concat!("iperf version 2.2.1 (ringperf ", env!("CARGO_PKG_VERSION"), ") pthreads"),
        help_fails: false,
        has_enhanced: true,
        case_sets_base: true,
        notes_empty_connections: true,
        fine_fractions: false,
    };

    pub(super) const REAL: &[Self] = &[
        Self {
            name: "2.0.5",
            files: &[V2_0_5, DEFAULT],
            version: "iperf version 2.0.5 (08 Jul 2010) pthreads",
            help_fails: true,
            has_enhanced: false,
            case_sets_base: false,
            notes_empty_connections: false,
            ..Self::OWN
        },
        Self {
            name: "2.0.13",
            files: &[V2_0_13, V2_0_5, DEFAULT],
            version: "iperf version 2.0.13 (21 Jan 2019) pthreads",
            help_fails: true,
            ..Self::OWN
        },
        Self {
            name: "2.1",
            files: &[V2_1, DEFAULT],
            version: "iperf version 2.1.8 (12 August 2022) pthreads",
            help_fails: true,
            fine_fractions: true,
            ..Self::OWN
        },
        Self {
            name: "2.2",
            files: &[V2_2, V2_1, DEFAULT],
            version: "iperf version 2.2.1 (4 Nov 2024) pthreads",
            fine_fractions: true,
            ..Self::OWN
        },
    ];

    pub fn named(text: &str) -> Result<&'static Self, Allowed> {
        let found = Self::REAL.iter().find(|generation| generation.name == text);
        found.ok_or_else(|| "2.0.5, 2.0.13, 2.1 or 2.2".into())
    }

    pub fn is_own(&self) -> bool {
        self.name.is_empty()
    }
}

//! The name that this process was started under, which decides whose habits it has.

use std::ffi::OsStr;
use std::path::Path;

use crate::Dialect;

const NAMES: [(&str, Dialect); 4] = [
    ("iperf", Dialect::Classic),
    ("iperf2", Dialect::Classic),
    ("iperf3", Dialect::Iperf3),
    ("ringperf3", Dialect::Iperf3),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Program {
    pub dialect: Dialect,
    pub name: &'static str,
}

impl Program {
    /// `usual` is the binary's own dialect, for a name that says nothing.
    pub fn started_as(path: &OsStr, usual: Dialect) -> Self {
        let known = NAMES.into_iter().find(|(name, _)| Path::new(path).file_stem() == Some(name.as_ref()));
        known.map_or(usual.into(), |(name, dialect)| Self { dialect, name })
    }

    /// Whether it stands in for iperf or iperf3, for callers that were written for those.
    pub fn is_drop_in(self) -> bool {
        self.name != self.dialect.program()
    }

    pub fn stands_in_for(self, dialect: Dialect) -> bool {
        self.is_drop_in() && self.dialect == dialect
    }
}

impl From<Dialect> for Program {
    fn from(dialect: Dialect) -> Self {
        Self { dialect, name: dialect.program() }
    }
}

//! A run's whole JSON document, and its text.

use std::io::{self, BufWriter, Write};
use std::ops::{Deref, DerefMut};

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::Value;
use serde_json::ser::PrettyFormatter;

use super::interval::Intervals;

/// As a `Value` it has everything but the intervals, which only serializing gives.
#[derive(Clone, Default)]
pub struct Document {
    /// The `intervals` here are empty, and only keep the key's place.
    pub(super) members: Value,
    pub(super) intervals: Intervals,
}

impl Deref for Document {
    type Target = Value;

    fn deref(&self) -> &Value {
        &self.members
    }
}

impl DerefMut for Document {
    fn deref_mut(&mut self) -> &mut Value {
        &mut self.members
    }
}

impl std::fmt::Display for Document {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&serde_json::to_string(self).map_err(|_| std::fmt::Error)?)
    }
}

impl Document {
    /// Hands its indented text to `print` in pieces, so that a long test's is never in memory whole.
    pub fn print(&self, print: impl FnMut(&str)) {
        // A `Printer` cannot fail.
        let _ = write_pretty(self, BufWriter::with_capacity(256 << 10, Printer(print)));
    }
}

struct Printer<F>(F);

impl<F: FnMut(&str)> Write for Printer<F> {
    /// The serializer writes whole characters, and the buffer splits no write.
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        self.0(&String::from_utf8_lossy(text));
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Serialize for Document {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Value::Object(members) = &self.members else { return self.members.serialize(serializer) };
        let mut map = serializer.serialize_map(None)?;
        for (key, value) in members {
            match key.as_str() {
                "intervals" => map.serialize_entry(key, &self.intervals)?,
                _ => map.serialize_entry(key, value)?,
            }
        }
        map.end()
    }
}

/// Indented with tabs, as iperf3's is.
pub fn write_pretty(document: &impl Serialize, mut out: impl Write) -> io::Result<()> {
    document.serialize(&mut serde_json::Serializer::with_formatter(
        &mut out,
        PrettyFormatter::with_indent(b"\t"),
    ))?;
    out.write_all(b"\n").and_then(|()| out.flush())
}

pub fn pretty(document: &impl Serialize) -> String {
    let mut text = Vec::new();
    // Writing to memory cannot fail.
    let _ = write_pretty(document, &mut text);
    String::from_utf8(text).unwrap_or_default()
}

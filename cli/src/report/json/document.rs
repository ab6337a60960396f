//! A run's whole JSON document, and its text.

use std::io::{self, Write};

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::Value;
use serde_json::ser::PrettyFormatter;

use super::interval::Intervals;

#[derive(Default)]
pub struct Document {
    /// The `intervals` here are empty, and only keep the key's place.
    pub(super) members: Value,
    pub(super) intervals: Intervals,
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

pub fn pretty(document: &Value) -> String {
    let mut text = Vec::new();
    // Writing to memory cannot fail.
    let _ = write_pretty(document, &mut text);
    String::from_utf8(text).unwrap_or_default()
}

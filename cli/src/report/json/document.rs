//! A run's whole JSON document.

use std::ops::{Deref, DerefMut};

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::Value;

use super::interval::Intervals;
use super::write::compact;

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
        formatter.write_str(&compact(self))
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

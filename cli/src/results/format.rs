//! What marks a saved result, and how its numbers are read.

use serde_json::Value;

/// The key that marks a saved result, and gives its format's version.
pub const MARK: &str = "ringperf_result";
pub const VERSION: u64 = 1;

/// What follows `sum` in the keys of each direction.
pub const SUFFIXES: [&str; 2] = ["", "_bidir_reverse"];

/// Some tools that rewrite JSON put its numbers in quotes.
pub fn figure(object: &Value, key: &str) -> Option<f64> {
    let value = &object[key];
    value.as_f64().or_else(|| value.as_str()?.parse().ok()).filter(|number| (0.0..1e30).contains(number))
}

pub fn count(object: &Value, key: &str) -> Option<u64> {
    figure(object, key).map(|count| count as u64)
}

/// Whether it is a saved result in a format that this release cannot read.
pub fn has_unknown_version(members: &Value) -> bool {
    members.get(MARK).is_some() && figure(members, MARK) != Some(VERSION as f64)
}

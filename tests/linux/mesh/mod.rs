//! `mesh`: on loopback addresses, and between namespaces on a bridge.

mod bridged;
mod fabric;
mod faults;
mod files;
mod loopback;
mod losses;
mod racks;
mod release;

use crate::support::*;

/// The `from>to` of each entry of a list, sorted.
fn ends(document: &Value, list: &str) -> Vec<String> {
    let name = |entry: &Value| ["from", "to"].map(|end| entry[end].as_str().unwrap_or("")).join(">");
    let mut ends: Vec<String> = at(document, list).as_array().unwrap().iter().map(name).collect();
    ends.sort();
    ends
}

fn figures(document: &Value, key: &str) -> Vec<f64> {
    at(document, "pairs").as_array().unwrap().iter().map(|pair| number(pair, key)).collect()
}

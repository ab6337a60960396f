//! The runs of one command.

use serde_json::Value;

use crate::failure::Failure;
use crate::report::json;

/// What the runs came to.
#[derive(Default)]
pub struct Series {
    /// Each run's document, if documents are kept.
    pub documents: Vec<json::Document>,
    /// Keys for the `ringperf` object.
    pub summary: serde_json::Map<String, Value>,
    pub failure: Option<Failure>,
    pub cancelled: bool,
    pub missed: bool,
}

//! The runs of one command.

use serde_json::Value;

use crate::failure::Failure;
use crate::report::json;
use crate::results::Summary;

/// What the runs came to.
#[derive(Default)]
pub struct Series {
    /// Each run's document, if documents are kept.
    pub documents: Vec<json::Document>,
    /// Each run's summary, in the same order.
    pub runs: Vec<Summary>,
    /// Keys for the `ringperf` object.
    pub summary: serde_json::Map<String, Value>,
    pub failure: Option<Failure>,
    pub cancelled: bool,
    pub missed: bool,
}

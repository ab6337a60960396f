//! What a test asks for that only ringperf can do. Its server must agree before any traffic.

use crate::error::{Error, ErrorKind};
use crate::plan::SizeMix;
use crate::reconnect::Replies;
use crate::wire::pattern::Seed;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extras {
    pub seed: Option<Seed>,
    pub mix: Option<SizeMix>,
    /// To requests over UDP, or to requests that each have a TCP connection.
    pub replies: Option<Replies>,
}

impl Extras {
    pub fn any(&self) -> bool {
        *self != Self::default()
    }

    /// `evidence` says how the server showed that it cannot.
    pub fn not_served(&self, evidence: &str) -> Error {
        let what = match self {
            Self { replies: Some(_), .. } => "this kind of request",
            Self { mix: Some(_), .. } => "a mix of sizes",
            _ => "verifying the data",
        };
        let message =
            format!("{what} needs ringperf at the far end, and {evidence}; run this ringperf as the server");
        Error::new(ErrorKind::Denied, message)
    }
}

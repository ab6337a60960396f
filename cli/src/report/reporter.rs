//! What every reporter is, and shares.

use ringperf_engine::{Event, Flow, TestInfo};

pub trait Reporter {
    /// Appends whole lines to `out`.
    fn report(&mut self, event: &Event, out: &mut String);
}

/// Both flows, the one from the client to the server first.
pub fn flows(test: &TestInfo) -> [Flow; 2] {
    if test.is_forward(Flow::Sending) {
        [Flow::Sending, Flow::Receiving]
    } else {
        [Flow::Receiving, Flow::Sending]
    }
}

/// Appends a line.
macro_rules! push_line {
    ($out:expr, $($format:tt)*) => {{
        $out.push_str(&format!($($format)*));
        $out.push('\n');
    }};
}
pub(crate) use push_line;

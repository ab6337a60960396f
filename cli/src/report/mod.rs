//! Reporters turn the engine's events into text. None of them writes anything itself.

mod advice;
mod classic;
mod dead_streams;
pub mod extras;
mod feedback;
mod generation;
mod hosts;
mod iperf3;
pub mod json;
pub mod notes;
mod numbers;
mod reception;
mod reporter;
mod style;

use crate::Dialect;
use reporter::flows;

pub use classic::{daemon_lines, unanswered_lines};
pub use generation::Generation;
pub use numbers::{Units, frame_headers, percent, short_rate};
pub use reporter::Reporter;
pub(crate) use reporter::push_line;
pub use style::{Exclusions, Json, Style};

impl Style {
    /// The reporter of the text formats.
    pub fn text_reporter(&self) -> Box<dyn Reporter> {
        let report: Box<dyn Reporter> = match self.dialect {
            Dialect::Iperf3 => Box::new(iperf3::Iperf3::new(self.clone())),
            Dialect::Classic => Box::new(classic::Classic::new(self.clone())),
        };
        let shows_intervals = self.dialect == Dialect::Iperf3 || self.interval.is_some();
        let shows_feedback = shows_intervals && self.explains_in_report() && !self.csv;
        Box::new(feedback::Annotated { report, shows_feedback, shows_title: !self.csv })
    }

    /// Whether a server's banner gives the size of a read, which must then be known before any test.
    pub fn names_read_size(&self) -> bool {
        !self.generation.is_own() && !self.csv && self.json.is_none() && classic::is_enhanced(self)
    }
}

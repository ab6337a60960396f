//! Loss, reordering, duplicates, jitter, delay and intervals. Pure: time is an argument.

mod jitter;
mod requests;
mod spread;
mod stalls;
mod timetable;
mod tracker;

pub use jitter::Jitter;
pub(crate) use requests::{RequestLog, RequestSchedule};
pub use spread::{Histogram, Spread};
pub(crate) use stalls::Stalls;
pub(crate) use timetable::{Span, Timetable};
pub use tracker::Tracker;

//! Loss, reordering, duplicates, jitter, delay and intervals. Pure: time is an argument.

mod jitter;
mod outages;
mod reception;
mod reply_timeout;
mod request_outages;
mod requests;
mod spread;
mod stalls;
mod timetable;
mod tracker;

pub use jitter::Jitter;
pub(crate) use outages::{Arrival, OutageDetector, OutageLog};
pub use outages::{Outage, Outages};
pub use reception::Reception;
pub(crate) use reply_timeout::ReplyTimeout;
pub(crate) use request_outages::Downtime;
pub(crate) use requests::{RequestLog, RequestSchedule};
pub use spread::{Histogram, Spread};
pub(crate) use stalls::Stalls;
pub(crate) use timetable::{Span, Timetable};
pub use tracker::Tracker;

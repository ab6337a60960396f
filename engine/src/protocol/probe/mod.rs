//! Latency probes: their formats, and what their answers add up to.

mod format;
mod ledger;
mod rise;
mod tally;
#[cfg(test)]
mod tests;

pub(crate) use format::{Answer, Probe, TCP_PROBE_LEN, is_for_tcp_server};
pub(crate) use ledger::{ANSWER_WAIT, Ledger, ProbedInterval, Sample};
pub(crate) use rise::RiseMeter;

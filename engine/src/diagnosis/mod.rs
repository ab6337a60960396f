//! From counters to a verdict: who lost the datagrams, and what set the rate. Pure: no I/O, no clock.

mod limit;
mod loss;
mod reception;
mod side;
#[cfg(test)]
mod tests;

use std::time::Duration;

use crate::report::{Cause, DirectionReport, End, Flow};
use crate::stats::Reception;
use crate::text::printable;
use crate::units::{BitRate, ByteCount};
use limit::Case;
use side::Side;

const RATE_REACHED: f64 = 0.99;
/// A stream may end this far short, on a whole datagram or within the cycle of a mix.
const LAST_DATAGRAM: ByteCount = ByteCount(1500);

/// The sender and the receiver of one stream.
pub(crate) type Ends<'a> = (Option<&'a End>, Option<&'a End>);

impl DirectionReport {
    /// `asked` is the rate of each stream, and `planned` the time that it was to be held for.
    pub(crate) fn judge(
        flow: Flow,
        streams: &[Ends<'_>],
        asked: Option<BitRate>,
        planned: Option<Duration>,
    ) -> Self {
        let senders = Side::of(Flow::Sending, streams.iter().map(|ends| ends.0));
        let receivers = Side::of(Flow::Receiving, streams.iter().map(|ends| ends.1));
        let drawn =
            senders.total(|evidence| Some(evidence.drawn_rate?.0 as f64)).map(|sum| BitRate(sum as u64));
        let asked = asked.map(|rate| drawn.unwrap_or(BitRate(rate.0.saturating_mul(streams.len() as u64))));
        let reached = asked.zip(senders.sum.as_ref().or(receivers.sum.as_ref())).and_then(|(asked, sent)| {
            // TCP's time includes the last round trip, in which nothing was to be sent.
            let time = planned.map_or(sent.duration(), |planned| planned.min(sent.duration()));
            let rounding = sent
                .datagrams
                .filter(|_| sent.bytes.0 > 0)
                .map_or(0, |_| LAST_DATAGRAM.0 * streams.len() as u64);
            let reached =
                (sent.bytes + ByteCount(rounding)).per(time).0 as f64 >= asked.0 as f64 * RATE_REACHED;
            // A UDP receiver alone cannot tell a slow sender from loss.
            (reached || senders.sum.is_some() || sent.datagrams.is_none_or(|counts| counts.lost == 0))
                .then_some(reached)
        });
        let loss = loss::split(&senders, &receivers);
        let (limit, limit_core) = Case { senders: &senders, receivers: &receivers }.limit(loss, reached);
        let mut receiving_host = receivers.host.cloned();
        if let Some(host) = receiving_host.as_mut().filter(|_| loss.is_none_or(|split| split.path == Some(0)))
        {
            // Most hosts discard unsolicited packets all the time.
            host.counters.retain(|counter| counter.cause != Cause::Undelivered);
        }
        Self {
            flow,
            missed_rate: asked.filter(|_| reached == Some(false)),
            loss,
            send_error: streams.iter().find_map(|ends| ends.0?.send_error.as_deref()).map(printable),
            outages: reception::outages(streams),
            reception: Reception::sum(&Vec::from_iter(receivers.ends.iter().map(|end| &end.reception))),
            sent_tos: reception::sent_tos(streams),
            remarked: reception::remarked(streams),
            sizes: Vec::new(),
            damage: None,
            limit,
            limit_core,
            sending_host: senders.host.cloned(),
            receiving_host,
            streams_per_receive_queue: receivers.streams_per_receive_queue(),
            sender: senders.sum,
            receiver: receivers.sum,
        }
    }
}

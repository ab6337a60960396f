//! One direction of a test, in the two forms that a summary is made from: the engine's report, and JSON.

use std::time::Duration;

use ringperf_engine::{
    DatagramFigures, Direction, DirectionReport, Figures, Flow, Length, TestInfo, TestReport,
};
use serde_json::Value;

use super::format::{SUFFIXES, count, figure};
use super::reading::{Answers, Quantile, Reading, Tally};

/// A receiver's time may fall short of its sender's by this share, as the path's delay varies.
const CLOCK_SLACK: f64 = 0.01;

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// 1 for a two-way test's direction from the server, and else 0.
pub fn place_of(test: &TestInfo, flow: Flow) -> usize {
    usize::from(!test.is_forward(flow) && test.direction != Direction::Reverse)
}

/// The seconds that a rate is over. A receiver's own run from its first data to its last, and traffic that was cut
/// off at either end must not seem as fast as if it had flowed throughout.
fn span(receiving: f64, sending: Option<f64>, planned: Option<f64>) -> f64 {
    // A TCP sender's time includes the drain.
    let expected = sending.map_or(0.0, |sending| sending.min(planned.unwrap_or(f64::INFINITY)));
    if receiving < expected * (1.0 - CLOCK_SLACK) { expected } else { receiving }
}

/// Requests that were never sent got no reply either.
fn request_loss(requests: Answers) -> Option<Reading> {
    Reading::share(requests.unanswered, requests.answered.saturating_add(requests.unanswered))
}

/// A direction of a test that has just run.
pub struct Live<'a> {
    pub report: &'a TestReport,
    pub direction: &'a DirectionReport,
}

impl Live<'_> {
    /// What TCP's sender counts was acknowledged, so it can stand in.
    pub fn received(&self) -> Option<&Figures> {
        let acknowledged = self.direction.sender.as_ref().filter(|sent| sent.datagrams.is_none());
        self.direction.receiver.as_ref().or(acknowledged)
    }

    pub fn seconds(&self) -> Option<f64> {
        let seconds = |figures: &Figures| figures.duration().as_secs_f64();
        let planned = if let Length::Time(time) = self.report.info.length { Some(time) } else { None };
        let sending = self.direction.sender.as_ref().map(seconds);
        Some(span(seconds(self.received()?), sending, planned.map(|time| time.as_secs_f64())))
    }

    pub fn rate(&self) -> Option<f64> {
        let seconds = self.seconds()?;
        Some(if seconds > 0.0 { self.received()?.bytes.0 as f64 * 8.0 / seconds } else { 0.0 })
    }

    pub fn datagrams(&self) -> Option<DatagramFigures> {
        self.received()?.datagrams
    }

    pub fn loss(&self) -> Option<Reading> {
        match self.requests() {
            Some(requests) => request_loss(requests),
            None => self.datagrams().and_then(|counts| Reading::share(counts.lost, counts.total)),
        }
    }

    /// As a share of the datagrams that arrived.
    pub fn of_arrived(&self, count: u64) -> Option<Reading> {
        Reading::share(count, self.datagrams()?.received())
    }

    /// Under load, in milliseconds.
    pub fn probes(&self) -> Option<Answers> {
        let latency = self.report.latency.as_ref()?;
        let Some(trips) = latency.loaded.filter(|trips| trips.count > 0) else {
            let unanswered = latency.loaded.map_or(0, |trips| trips.unanswered);
            return latency.idle.map(|_| Answers { unanswered, ..Answers::default() });
        };
        let times = [(Quantile::P50, trips.p50), (Quantile::P99, trips.p99), (Quantile::MAX, trips.max)];
        let times = times.map(|(quantile, time)| (quantile, millis(time))).into();
        Some(Answers { answered: trips.count, unanswered: trips.unanswered, times })
    }

    /// In microseconds.
    pub fn requests(&self) -> Option<Answers> {
        let requests = self.report.requests?;
        let times = requests.times.into_iter().flat_map(|times| {
            [
                (Quantile::P50, times.p50),
                (Quantile::P99, times.p99),
                (Quantile::P99_9, times.p99_9),
                (Quantile::MAX, times.max),
            ]
        });
        Some(Answers {
            answered: requests.answered,
            unanswered: requests.lost.saturating_add(requests.unsent),
            times: times.map(|(quantile, time)| (quantile, millis(time) * 1e3)).collect(),
        })
    }
}

/// A direction of a JSON document, from ringperf or from real iperf3.
pub struct Saved<'a> {
    pub document: &'a Value,
    pub place: usize,
}

fn times(object: &Value, keys: &[(Quantile, &str)]) -> Vec<(Quantile, f64)> {
    keys.iter().filter_map(|&(quantile, key)| Some((quantile, figure(object, key)?))).collect()
}

impl<'a> Saved<'a> {
    fn end(&self, key: &str) -> &'a Value {
        &self.document["end"][format!("{key}{}", SUFFIXES[self.place])]
    }

    /// ringperf's own keys for this direction. Those for the whole test are with the first.
    pub fn own(&self) -> &'a Value {
        let own = &self.document["ringperf"];
        if self.place == 0 { own } else { &own["bidir_reverse"] }
    }

    pub fn sent(&self) -> &'a Value {
        self.end("sum_sent")
    }

    /// Before 3.11, iperf3 gives only a UDP test's sent rate, with the receiver's loss.
    fn is_old_udp(&self) -> bool {
        figure(self.end("sum_received"), "bits_per_second").is_none()
    }

    /// The receiver's totals. A real iperf3 server that sent has their keys, but no figures in them.
    pub fn received(&self) -> Option<&'a Value> {
        let totals = self.end(if self.is_old_udp() { "sum" } else { "sum_received" });
        let unreported = figure(totals, "bits_per_second") == Some(0.0)
            && self.document["start"].get("accepted_connection").is_some()
            && figure(self.sent(), "bytes") > Some(0.0);
        Some(totals).filter(|totals| totals.is_object() && !unreported)
    }

    pub fn seconds(&self) -> Option<f64> {
        let planned = figure(&self.document["start"]["test_start"], "duration").filter(|&time| time > 0.0);
        Some(span(figure(self.received()?, "seconds")?, figure(self.sent(), "seconds"), planned))
    }

    pub fn rate(&self) -> Option<f64> {
        let totals = self.received()?;
        let arrived = if self.is_old_udp() { 1.0 - figure(totals, "lost_percent")? / 100.0 } else { 1.0 };
        let flowing = match figure(totals, "seconds").zip(self.seconds()) {
            Some((receiving, all)) if receiving < all => receiving / all,
            _ => 1.0,
        };
        Some(figure(totals, "bits_per_second")? * arrived.max(0.0) * flowing)
    }

    fn datagrams(&self) -> Option<Tally> {
        let totals = self.received()?;
        Some(Tally { count: count(totals, "lost_packets")?, total: count(totals, "packets")? })
    }

    pub fn loss(&self) -> Option<Reading> {
        if let Some(requests) = self.requests() {
            return request_loss(requests);
        }
        let totals = self.received().filter(|totals| count(totals, "packets") != Some(0))?;
        Some(Reading { value: figure(totals, "lost_percent")?, tally: self.datagrams() })
    }

    /// As a share of the datagrams that arrived.
    pub fn of_arrived(&self, count: u64) -> Option<Reading> {
        let lost = self.datagrams()?;
        Reading::share(count, lost.total.saturating_sub(lost.count))
    }

    /// Real iperf3 counts them for each stream that it receives, and prints 0 for those that it sends.
    pub fn reordered(&self) -> Option<u64> {
        if self.document.get("ringperf").is_some() {
            return count(self.own(), "reordered");
        }
        let streams =
            self.document["end"]["streams"].as_array().filter(|_| self.end("sum")["sender"] == false);
        let received = streams?.iter().map(|stream| &stream["udp"]).filter(|udp| udp["sender"] == false);
        received.filter_map(|udp| count(udp, "out_of_order")).reduce(u64::saturating_add)
    }

    /// Under load, in milliseconds.
    pub fn probes(&self) -> Option<Answers> {
        let latency = &self.own()["latency"];
        let loaded = &latency["loaded"];
        let keys = [(Quantile::P50, "p50_ms"), (Quantile::P99, "p99_ms"), (Quantile::MAX, "max_ms")];
        (loaded.is_object() || latency["idle"].is_object()).then(|| Answers {
            answered: count(loaded, "answered").unwrap_or(0),
            unanswered: count(loaded, "unanswered").unwrap_or(0),
            times: times(loaded, &keys),
        })
    }

    /// In microseconds.
    pub fn requests(&self) -> Option<Answers> {
        let requests = &self.own()["requests"];
        let keys = [
            (Quantile::P50, "p50_us"),
            (Quantile::P99, "p99_us"),
            (Quantile::P99_9, "p99_9_us"),
            (Quantile::MAX, "max_us"),
        ];
        Some(Answers {
            answered: count(requests, "answered")?,
            unanswered: count(requests, "lost")?.saturating_add(count(requests, "unsent").unwrap_or(0)),
            times: times(requests, &keys),
        })
    }
}

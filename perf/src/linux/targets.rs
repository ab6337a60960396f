//! The project's targets, held against one run's samples.

use super::contender::{CEILING, Contender, FROM_IPERF3, Family, RINGPERF, RINGPERF3, TO_IPERF3, XDP_SENDER};
use super::samples::{Estimate, Sample, Samples, Series, ratio};
use super::works::{self, Card, Flag, Kind, Link, Neighbours, PACED_UDP, Requests, SLOW_UDP, Work};
use Bound::{AtLeast, AtMost};

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

pub struct Target {
    /// Targets with the same text are listed together.
    pub what: &'static str,
    pub work: String,
    pub measured: Estimate,
    pub bound: Bound,
}

impl Target {
    pub fn is_met(&self) -> bool {
        match self.bound {
            AtLeast(least) => self.measured.value >= least,
            AtMost(most) => self.measured.value <= most,
        }
    }
}

type Row = (&'static str, Estimate, Bound);

/// One work's samples.
struct Race<'a> {
    samples: &'a Samples,
    work: &'a Work,
}

fn is_plain_iperf3(contender: &Contender) -> bool {
    contender.family == Family::Iperf3 { tuned: false }
}

impl Race<'_> {
    fn named(&self, name: &str) -> Option<&Series> {
        self.samples.of(&self.work.name, name)
    }

    fn median(&self, name: &str, figure: impl Fn(&Sample) -> f64) -> Estimate {
        self.named(name).map_or(f64::NAN, |series| series.median(figure)).into()
    }

    /// A contender's figure over the highest of those that are `chosen`.
    fn over_best(
        &self,
        name: &str,
        chosen: impl Fn(&Contender) -> bool,
        figure: fn(&Sample) -> f64,
    ) -> Estimate {
        ratio(self.named(name), self.samples.best(&self.work.name, chosen, figure), figure)
    }

    fn rate_over(&self, chosen: impl Fn(&Contender) -> bool) -> Estimate {
        self.over_best(RINGPERF, chosen, Sample::rate)
    }

    /// The same, over the lowest.
    fn over_least(&self, name: &str, chosen: fn(&Contender) -> bool, figure: fn(&Sample) -> f64) -> Estimate {
        ratio(self.named(name), self.samples.best(&self.work.name, chosen, |sample| -figure(sample)), figure)
    }

    fn cost(&self) -> Row {
        let cost: Estimate = self.over_least(RINGPERF, Contender::is_peer, Sample::core_seconds_a_gigabit);
        ("CPU for a gigabit of TCP, with interrupts, over the best peer's", cost, AtMost(1.0))
    }

    fn flat(&self) -> Vec<Row> {
        let (on_card, udp): (bool, bool) = (self.work.is_on_card(), self.work.datagram.is_some());
        if self.work.is_far() {
            let peer: Estimate = self.rate_over(|peer| peer.family == Family::Iperf2);
            return vec![("Rate on a long path over iperf 2", peer, AtLeast(0.95))];
        }
        let lead: f64 = match self.work.link {
            Link::Card(_) if udp => 1.5,
            Link::Card(Card::Plain) if self.work.congestion == "cubic" => 1.15,
            Link::Card(Card::Plain) => 1.1,
            Link::Card(Card::Tso | Card::BigTcp) => 1.3,
            _ => 1.2,
        };
        let ceiling: Estimate = self.rate_over(|loops| loops.name.starts_with(CEILING));
        let over_iperf3 = |name: &str| self.over_best(name, is_plain_iperf3, Sample::rate);
        let reverse: Option<&Series> = self.samples.of(&works::reverse_name(&self.work.name), RINGPERF);
        let mut rows: Vec<Row> = vec![
            ("Rate over the best peer", self.rate_over(Contender::is_peer), AtLeast(lead)),
            ("Rate over the ceiling", ceiling, AtLeast(if on_card { 0.95 } else { 0.9 })),
            (
                "auto over the faster of uring and mmsg",
                self.rate_over(|own| own.name == "uring" || own.name == "mmsg"),
                AtLeast(0.95),
            ),
            ("poll over plain iperf3", over_iperf3("poll"), AtLeast(1.0)),
            (
                "ringperf3 over ringperf",
                ratio(self.named(RINGPERF3), self.named(RINGPERF), Sample::rate),
                AtLeast(0.95),
            ),
            ("ringperf3 to iperf3, over iperf3 with itself", over_iperf3(TO_IPERF3), AtLeast(1.0)),
            ("iperf3 to ringperf3, over iperf3 with itself", over_iperf3(FROM_IPERF3), AtLeast(1.0)),
            ("Reverse over forward", ratio(reverse, self.named(RINGPERF), Sample::rate), AtLeast(0.9)),
        ];
        rows.extend((!udp && !self.work.reverse).then(|| self.cost()));
        if self.work.link == Link::Card(Card::BigTcp) {
            rows.push((
                "A packet, in kB",
                self.median(RINGPERF, |sample| sample.packet_bytes / 1e3),
                AtLeast(130.0),
            ));
        }
        rows
    }

    fn flagged(&self, flag: Flag) -> Row {
        match flag {
            Flag::Streams | Flag::BothWays => {
                ("Rate over the best peer", self.rate_over(Contender::is_peer), AtLeast(1.0))
            }
            Flag::Zerocopy => ("Rate over plain iperf3", self.rate_over(is_plain_iperf3), AtLeast(0.95)),
            Flag::Write(_) => ("Rate over plain iperf3", self.rate_over(is_plain_iperf3), AtLeast(1.0)),
            Flag::Imix => (
                "Datagrams sent, over plain iperf3's",
                self.over_best(RINGPERF, is_plain_iperf3, |sample| sample.sent_bits_a_second),
                AtLeast(3.0),
            ),
            Flag::Verify => ("Gbit/s", self.median(RINGPERF, |sample| sample.rate() / 1e9), AtLeast(20.0)),
        }
    }

    fn paced(&self) -> Vec<Row> {
        let asked: f64 = self.work.bits_a_second.unwrap_or(0) as f64 * f64::from(self.work.streams);
        if self.work.neighbours != Neighbours::None {
            let held: Estimate = self.median(RINGPERF, |sample| sample.sent_bits_a_second / asked * 100.0);
            return vec![("Share of the asked rate that is sent, %", held, AtLeast(99.0))];
        }
        let error: Estimate = self.median(RINGPERF, |sample| (sample.rate() / asked - 1.0).abs() * 100.0);
        let mut rows: Vec<Row> = vec![(
            "Error of the paced rate, %",
            error,
            AtMost(if self.work.streams == 1 { 0.1 } else { 1.0 }),
        )];
        let gap_error = |name: &str| self.median(name, |sample| sample.gap_error_micros[0]);
        match self.work.name.as_str() {
            PACED_UDP => {
                rows.push(("Loss, %", self.median(RINGPERF, |sample| sample.loss_percent), AtMost(0.01)))
            }
            SLOW_UDP => rows.extend([
                (
                    "The sender's CPU, % of a core",
                    self.median(RINGPERF, |sample| sample.cpu[0] * 100.0),
                    AtMost(15.0),
                ),
                (
                    "The sender's CPU with --spin never, over iperf3's",
                    self.over_least("--spin never", is_plain_iperf3, |sample| sample.cpu[0]),
                    AtMost(1.0),
                ),
            ]),
            _ if self.work.kind == Kind::Gaps => {
                let most: f64 = if asked < 1e8 { 3.0 } else { 0.3 };
                rows.push(("Median gap error, µs", gap_error(RINGPERF), AtMost(most)));
                let over_sockets: Estimate =
                    ratio(self.named(XDP_SENDER), self.named(RINGPERF), |sample| sample.gap_error_micros[0]);
                rows.push(("Median gap error with XDP, over the sockets'", over_sockets, AtMost(1.0)));
            }
            _ if self.work.datagram.is_none() => rows.push(self.cost()),
            _ => {}
        }
        rows
    }

    fn many_streams(&self) -> Vec<Row> {
        let ten: Option<&Series> = self.samples.of(&works::streams_name(10), RINGPERF);
        let overtime: Estimate =
            self.median(RINGPERF, |sample| sample.seconds - self.work.length.as_secs_f64());
        vec![
            ("Total over that of 10 streams", ratio(self.named(RINGPERF), ten, Sample::rate), AtLeast(0.8)),
            ("Seconds that the whole command takes beyond -t", overtime, AtMost(0.3)),
        ]
    }

    fn rows(&self) -> Vec<Row> {
        let mut rows: Vec<Row> = match self.work.kind {
            Kind::Flat => self.flat(),
            Kind::Flagged(flag) => vec![self.flagged(flag)],
            Kind::Gaps | Kind::Paced => self.paced(),
            Kind::HalfRate => {
                vec![("Loss, %", self.median(RINGPERF, |sample| sample.loss_percent), AtMost(0.1))]
            }
            Kind::ManyStreams if self.work.streams > 10 => self.many_streams(),
            Kind::ManyStreams => Vec::new(),
            Kind::Requests(Requests::BusyPoll) => {
                let median = self.over_least(
                    RINGPERF,
                    |peer| peer.family == Family::Sockperf,
                    |sample| sample.median_micros,
                );
                vec![("Median round trip over sockperf's", median, AtMost(1.05))]
            }
            Kind::Requests(_) => {
                let rate: Estimate =
                    self.over_best(RINGPERF, Contender::is_peer, |sample| sample.requests_a_second);
                vec![("Requests a second over neper's", rate, AtLeast(1.0))]
            }
            Kind::Startup => vec![(
                "From start to exit, ms",
                self.median(RINGPERF, |sample| sample.seconds * 1e3),
                AtMost(50.0),
            )],
        };
        if self.work.link == Link::Card(Card::Multiqueue) {
            let runs = self.named(RINGPERF).into_iter().flat_map(|series| &series.samples);
            let apart: usize = runs.clone().filter(|run| run.most_on_a_queue == 1.0).count();
            let share: f64 = 100.0 * apart as f64 / runs.count() as f64;
            rows.push(("Runs in which each stream has its own queue, %", share.into(), AtLeast(100.0)));
        }
        if self.work.streams == 1000 || (self.work.kind == Kind::Flat && self.work.is_on_card()) {
            let memory: Estimate =
                self.median(RINGPERF, |sample| sample.megabytes[0].max(sample.megabytes[1]));
            rows.push((
                "Peak memory at the larger end, MB",
                memory,
                AtMost(if self.work.streams > 1 { 100.0 } else { 16.0 }),
            ));
        }
        rows
    }
}

/// The targets whose figures this run has.
pub fn all(samples: &Samples) -> Vec<Target> {
    let of_work = |work: Work| {
        let rows = Race { samples, work: &work }.rows().into_iter().filter(|row| !row.1.value.is_nan());
        rows.map(move |(what, measured, bound)| Target { what, work: work.name.clone(), measured, bound })
    };
    works::all().into_iter().flat_map(of_work).collect()
}

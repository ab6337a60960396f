//! `-y C`: the columns of iperf 2.0.5, and with `-e` those of 2.2. No field holds text from a user or a peer.

use ringperf_engine::{Event, Figures, Flow, Spread, TestInfo};

use super::classic::{decimals, per_second};
use super::{Reporter, Row, Style, push_line};
use crate::console::format_now;

pub struct Csv {
    style: Style,
    /// The last heading of an enhanced report.
    heading: String,
}

type Field = (&'static str, String);

fn field(name: &'static str, value: impl ToString) -> Field {
    (name, value.to_string())
}

fn times(names: [&'static str; 4], spread: &Spread) -> Vec<Field> {
    let values = [spread.mean(), spread.min(), spread.max(), spread.deviation()];
    names.into_iter().zip(values).map(|(name, time)| (name, format!("{:.3}", time.millis()))).collect()
}

fn loss_fields(figures: &Figures, flow: Flow) -> Vec<Field> {
    let counts = figures.datagrams.unwrap_or_default();
    // A sender knows no jitter, which iperf 2.2 writes as -1.
    let jitter = if flow == Flow::Sending { -1.0 } else { counts.jitter.as_secs_f64() * 1e3 };
    vec![
        field("jitter", format!("{jitter:.3}")),
        field("errors", counts.lost),
        field("datagrams", counts.total),
        field("errpercent", format!("{:.3}", counts.loss().percent())),
        field("outoforder", counts.reordered),
    ]
}

fn tcp_fields(figures: &Figures) -> Vec<Field> {
    let values = figures.tcp.map(|tcp| {
        let (window, micros) = (tcp.congestion_window.0, |time: std::time::Duration| time.as_micros() as u64);
        [
            tcp.retransmits,
            window / 1024,
            window / tcp.mss.0.max(1),
            micros(tcp.rtt),
            micros(tcp.rtt_variation),
        ]
        .map(|value| value.to_string())
    });
    ["tcpretry", "tcpcwnd", "tcppcwnd", "tcprtt", "tcprttvar"]
        .into_iter()
        .zip(values.unwrap_or_else(|| ["-1"; 5].map(String::from)))
        .collect()
}

fn enhanced_fields(figures: &Figures, flow: Flow) -> Vec<Field> {
    let mut fields = if figures.datagrams.is_some() { loss_fields(figures, flow) } else { Vec::new() };
    if let Some(delay) = figures.delay.filter(|_| flow == Flow::Receiving) {
        fields.extend(times(["ttavg", "ttmin", "ttmax", "ttsdev"], &delay));
        fields.extend([
            field("ttcnt", delay.count()),
            field("ttsize", figures.bytes.0.checked_div(delay.count()).unwrap_or(0)),
        ]);
    }
    let writes = [field("writecnt", figures.calls), field("writeerr", figures.write_errors)];
    let rate = |count: u64| field("pps", format!("{:.6}", per_second(count, figures)));
    match (figures.datagrams, flow, figures.round_trip) {
        (Some(counts), Flow::Sending, _) => {
            fields.extend(writes.into_iter().chain([field("writetimeo", 0), rate(counts.total)]))
        }
        (Some(counts), Flow::Receiving, _) => {
            fields.extend([
                field("readcnt", counts.received()),
                field("readtimeo", 0),
                field("readerrlen", 0),
                rate(counts.received()),
            ]);
        }
        (None, _, Some(trips)) => {
            fields.extend(
                [
                    vec![field("bbcnt", trips.count())],
                    times(["bbavg", "bbmin", "bbmax", "bbstdev"], &trips),
                    tcp_fields(figures),
                ]
                .concat(),
            );
            fields.push(field(
                "rps",
                format!("{:.1}", if trips.count() > 0 { 1.0 / trips.mean().0 } else { 0.0 }),
            ));
        }
        (None, Flow::Sending, None) => fields.extend(writes.into_iter().chain(tcp_fields(figures))),
        (None, Flow::Receiving, None) => {
            fields.push(field("readcnt", figures.calls));
            let bins = ["bin0", "bin1", "bin2", "bin3", "bin4", "bin5", "bin6", "bin7"];
            fields.extend(bins.into_iter().zip(figures.read_eighths).map(|(name, count)| field(name, count)));
        }
    }
    fields
}

impl Csv {
    pub fn new(style: Style) -> Self {
        Self { style, heading: String::new() }
    }

    /// `flow` is what the end that measured the row did.
    fn row(&mut self, test: &TestInfo, row: &Row, flow: Flow, out: &mut String) {
        let (figures, decimals) = (&row.figures, decimals(test));
        let enhanced = self.style.is_enhanced(test);
        // 2.0.5 puts the measuring end first, and 2.2 the sender.
        let local_first = if enhanced { row.info.flow == Flow::Sending } else { row.info.flow == flow };
        let (mut first, mut second) =
            if local_first { (row.info.local, row.info.peer) } else { (row.info.peer, row.info.local) };
        if row.sum_of.is_some() {
            if first.port() == test.peer.port() && test.role == ringperf_engine::Role::Client {
                &mut second
            } else {
                &mut first
            }
            .set_port(0);
        }
        let (start, end) = (
            format!("{:.decimals$}", figures.start.as_secs_f64()),
            format!("{:.decimals$}", figures.end.as_secs_f64()),
        );
        let mut fields = vec![
            field(
                "time",
                format_now(if enhanced { "%z:%Y%m%d%H%M%S%.6f" } else { "%Y%m%d%H%M%S" }).unwrap_or_default(),
            ),
            field("srcaddress", first.ip()),
            field("srcport", first.port()),
            field("dstaddr", second.ip()),
            field("dstport", second.port()),
            field("transferid", row.sum_of.map_or(i64::from(row.info.id), |_| -1)),
        ];
        fields.extend(if enhanced {
            vec![field("istart", start), field("iend", end)]
        } else {
            vec![field("interval", format!("{start}-{end}"))]
        });
        fields.extend([field("bytes", figures.bytes.0), field("speed", figures.rate().0)]);
        if enhanced {
            fields.extend(enhanced_fields(figures, flow));
        } else if figures.datagrams.is_some() && flow == Flow::Receiving {
            fields.extend(loss_fields(figures, flow));
        }
        let (names, values): (Vec<_>, Vec<_>) = fields.into_iter().unzip();
        if enhanced && self.heading != names.join(",") {
            self.heading = names.join(",");
            push_line!(out, "{}", self.heading);
        }
        push_line!(out, "{}", values.join(","));
    }
}

impl Reporter for Csv {
    fn report(&mut self, event: &Event, out: &mut String) {
        match event {
            // No column could mark an interval of the warm-up.
            Event::Interval(test, samples) if samples.iter().all(|(_, figures)| !figures.omitted) => {
                self.style
                    .interval_rows(test, samples)
                    .iter()
                    .for_each(|row| self.row(test, row, row.info.flow, out));
            }
            Event::Summary(test, streams) => {
                let own = self.style.rows(test, streams.iter().map(|stream| (&stream.info, &stream.local)));
                own.iter().for_each(|row| self.row(test, row, row.info.flow, out));
                self.style
                    .server_rows(test, streams)
                    .iter()
                    .for_each(|row| self.row(test, row, Flow::Receiving, out));
            }
            _ => {}
        }
    }
}

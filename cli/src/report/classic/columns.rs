//! The heading and the values of one line of a classic table.

use std::time::Duration;

use ringperf_engine::{DatagramFigures, Figures, Flow, Seconds, Spread, TestInfo};

use crate::report::{Style, percent};

pub struct Columns {
    pub heading: String,
    /// `0.0-10.0 sec`.
    pub span: String,
    pub values: String,
}

/// The decimals that tell a test's intervals apart.
pub fn decimals(test: &TestInfo) -> usize {
    let micros = test.interval.unwrap_or_default().as_micros();
    (1..6).find(|&decimals| micros.is_multiple_of(10u128.pow(6 - decimals))).unwrap_or(6) as usize
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// `avg/min/max/stdev ms`.
fn spread(spread: Option<&Spread>) -> String {
    match spread.filter(|spread| spread.count() > 0) {
        Some(times) => {
            [times.mean(), times.min(), times.max(), times.deviation()]
                .map(|time| format!("{:.3}", time.millis()))
                .join("/")
                + " ms"
        }
        None => "-/-/-/- ms".to_owned(),
    }
}

pub fn per_second(count: u64, figures: &Figures) -> f64 {
    if figures.duration().is_zero() { 0.0 } else { count as f64 / figures.duration().as_secs_f64() }
}

/// iperf 2's "network power": bytes a second over the delay, in millionths.
fn power(figures: &Figures, delay: Option<Seconds>) -> String {
    delay.filter(|delay| delay.0 > 0.0).map_or("-".to_owned(), |delay| {
        format!("{:.0}", per_second(figures.bytes.0, figures) / delay.0 / 1e6)
    })
}

impl Columns {
    pub fn of(style: &Style, test: &TestInfo, figures: &Figures, flow: Flow) -> Self {
        let (start, end, enhanced) =
            (figures.start.as_secs_f64(), figures.end.as_secs_f64(), style.is_enhanced(test));
        let decimals = if enhanced { decimals(test).max(4) } else { decimals(test) };
        let width = if enhanced { 0 } else { decimals + 3 };
        let mut columns = Self {
            heading: format!(
                "Interval{:gap$}Transfer     Bandwidth",
                "",
                gap = if enhanced { 12 } else { 5 + 2 * decimals }
            ),
            span: format!("{start:width$.decimals$}-{end:width$.decimals$} sec"),
            values: format!(
                "{}s  {}s/sec",
                style.units.amount(figures.bytes),
                style.units.rate(figures.rate())
            ),
        };
        match (figures.datagrams, flow) {
            (Some(counts), Flow::Receiving) if !enhanced => {
                let (jitter, loss) = (millis(counts.jitter), percent(counts.loss()));
                columns.add(
                    "        Jitter   Lost/Total Datagrams",
                    format!("{jitter:6.3} ms {:4}/{:5} ({loss}%)", counts.lost, counts.total),
                );
            }
            _ if !enhanced => {}
            (Some(counts), Flow::Receiving) => columns.udp_receiver(figures, counts),
            (Some(counts), Flow::Sending) => {
                let sent = format!(
                    "{}/{} {:8.0} pps",
                    figures.calls,
                    figures.write_errors,
                    per_second(counts.total, figures)
                );
                columns.add("      Write/Err  PPS", sent);
            }
            (None, _) if figures.round_trip.is_some() => columns.bounceback(figures),
            (None, Flow::Sending) => columns.tcp_sender(figures),
            (None, Flow::Receiving) => columns.tcp_receiver(figures),
        }
        match (&figures.frames, flow) {
            (Some(frames), Flow::Sending) => columns.add(
                "  isoch:tx/miss/slip",
                format!("{}/{}/{}", frames.count, frames.missed, frames.slipped),
            ),
            (Some(frames), Flow::Receiving) => {
                columns.add(
                    "  Frame:rx/lost  latency",
                    format!("{}/{}  {}", frames.count, frames.missed, spread(Some(&frames.delay))),
                );
            }
            (None, _) => {}
        }
        columns
    }

    fn add(&mut self, heading: &str, values: String) {
        self.heading += heading;
        self.values += &format!("  {values}");
    }

    fn udp_receiver(&mut self, figures: &Figures, counts: DatagramFigures) {
        let (rate, delay) = (per_second(counts.received(), figures), figures.delay.as_ref());
        let loss = format!(
            "{:6.3} ms {}/{} ({}%)",
            millis(counts.jitter),
            counts.lost,
            counts.total,
            percent(counts.loss())
        );
        // By Little's law, this many were on their way at any time.
        let in_flight =
            delay.map_or("-".to_owned(), |delay| format!("{:.0}", (rate * delay.mean().0).max(0.0)));
        let values = format!(
            "{loss} {} {rate:.0} pps {}/{in_flight} pkts {}",
            spread(delay),
            counts.received(),
            power(figures, delay.map(Spread::mean))
        );
        self.add("        Jitter   Lost/Total  Latency avg/min/max/stdev PPS  Rx/inP  NetPwr", values);
    }

    fn tcp_sender(&mut self, figures: &Figures) {
        let state = figures.tcp.map_or(format!("{:>10} {:>8}/- us", "-", "-"), |tcp| {
            format!(
                "{:10} {:8}K/{}({}) us",
                tcp.retransmits,
                tcp.congestion_window.0 / 1024,
                tcp.rtt.as_micros(),
                tcp.rtt_variation.as_micros()
            )
        });
        let power = power(figures, figures.tcp.map(|tcp| Seconds(tcp.rtt.as_secs_f64())));
        self.add(
            "       Write/Err  Rtry     Cwnd/RTT(var)        NetPwr",
            format!("{}/{} {state}  {power}", figures.calls, figures.write_errors),
        );
    }

    fn tcp_receiver(&mut self, figures: &Figures) {
        if let Some(delay) = &figures.delay {
            let bursts =
                format!("({}/{})", delay.count(), figures.bytes.0.checked_div(delay.count()).unwrap_or(0));
            let in_flight = (per_second(figures.bytes.0, figures) * delay.mean().0).max(0.0);
            let values = format!(
                "{} {bursts} {in_flight:.0} Byte {}",
                spread(Some(delay)),
                power(figures, Some(delay.mean()))
            );
            self.add("    Burst Latency avg/min/max/stdev (cnt/size) inP NetPwr", values);
        }
        // Another end's account has no reads.
        if figures.calls > 0 || figures.delay.is_none() {
            self.add(
                "  Reads=Dist",
                format!(
                    "{}={}",
                    figures.calls,
                    figures.read_eighths.map(|count| count.to_string()).join(":")
                ),
            );
        }
    }

    fn bounceback(&mut self, figures: &Figures) {
        let trips = figures.round_trip.unwrap_or_default();
        let state = figures.tcp.map_or("- -/- us".to_owned(), |tcp| {
            format!("{:4} {:4}K/{} us", tcp.retransmits, tcp.congestion_window.0 / 1024, tcp.rtt.as_micros())
        });
        let per_second = if trips.count() > 0 { 1.0 / trips.mean().0 } else { 0.0 };
        let values = format!("  {}={} {state}    {per_second:.0} rps", trips.count(), spread(Some(&trips)));
        self.add("         BB cnt=avg/min/max/stdev         Rtry  Cwnd/RTT    RPS", values);
        if figures.delay.is_some() {
            self.add("  OWD to server avg/min/max/stdev", spread(figures.delay.as_ref()));
        }
    }
}

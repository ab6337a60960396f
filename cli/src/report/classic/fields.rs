//! The values that a classic report's templates can name.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ringperf_engine::{
    BitRate, Bounceback, ByteCount, DatagramFigures, Direction, Figures, Flow, FrameFigures, Isochronous,
    Listening, Protocol, Role, Share, SocketOptions, Spread, StreamInfo, TcpFigures, TestInfo, Transport,
    Workload, printable,
};

use super::rows::{Kind, Row};
use crate::report::{Style, percent};
use crate::{hidden, sys};

pub enum Value {
    Text(String),
    Count(u64),
    Number(f64),
    List(Vec<f64>),
    /// Since the start of the test.
    Time(Duration),
    Amount(ByteCount),
    Rate(BitRate),
}

pub type Field = fn(&Scope<'_>) -> Option<Value>;

/// What a line is about. A field has no value if its part is missing.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub style: &'a Style,
    pub listening: Option<&'a Listening>,
    pub test: Option<&'a TestInfo>,
    pub stream: Option<&'a StreamInfo>,
    /// The local and the remote address.
    pub ends: Option<(SocketAddr, SocketAddr)>,
    /// The connection's number: the first of this process is 1.
    pub serial: Option<u64>,
    pub row: Option<&'a Row>,
    /// Whether the row is a total, not an interval.
    pub is_total: bool,
}

impl<'a> Scope<'a> {
    pub fn new(style: &'a Style) -> Self {
        Self {
            style,
            listening: None,
            test: None,
            stream: None,
            ends: None,
            serial: None,
            row: None,
            is_total: false,
        }
    }

    /// The decimals that tell the test's intervals apart.
    pub fn decimals(&self) -> usize {
        let micros = self.test.and_then(|test| test.interval).unwrap_or_default().as_micros();
        (1..6).find(|&decimals| micros.is_multiple_of(10u128.pow(6 - decimals))).unwrap_or(6) as usize
    }

    fn transport(&self) -> Option<Transport> {
        self.listening.map(|port| port.transport).or(self.test.map(|test| test.transport))
    }

    fn socket(&self) -> &SocketOptions {
        self.test.map_or(&self.style.socket, |test| &test.socket)
    }

    /// Where the client connects to.
    fn address(&self) -> Option<SocketAddr> {
        let called_back = self.stream.filter(|_| self.is_callback()).map(|stream| stream.peer);
        self.listening.map(|port| port.address).or(called_back).or(self.test.map(|test| test.peer))
    }

    fn buffer(&self) -> Option<ByteCount> {
        let of_stream = |stream: &StreamInfo| match stream.flow {
            Flow::Sending => stream.send_buffer,
            Flow::Receiving => stream.receive_buffer,
        };
        self.listening.map(|port| port.buffer).or(self.stream.map(of_stream))
    }

    /// The size of a datagram, a write or a read.
    fn block(&self) -> Option<ByteCount> {
        let usual = |port: &Listening| match port.transport {
            Transport::Udp => ByteCount(if port.address.is_ipv6() { 1450 } else { 1470 }),
            _ => Style::IPERF_READ_SIZE,
        };
        let asked = self.style.block_size;
        match self.test {
            Some(test)
                if test.transport == Transport::Tcp
                    && test.role == Role::Server
                    && (test.workload == Workload::Bulk || self.bursts().is_some())
                    && self.is_forward()? =>
            {
                asked.or(Some(Style::IPERF_READ_SIZE))
            }
            Some(test) => Some(test.block_size),
            None => asked.or(Some(self.listening.map_or(Style::IPERF_READ_SIZE, usual))),
        }
    }

    fn shown_address(&self, address: IpAddr) -> Option<Value> {
        if self.style.hides_addresses { text(hidden::address(address)) } else { text(address) }
    }

    fn shown_host(&self, name: &str) -> Option<Value> {
        text(if self.style.hides_addresses { hidden::HOST } else { name })
    }

    fn is_forward(&self) -> Option<bool> {
        Some(self.test?.is_forward(self.stream?.flow))
    }

    fn is_callback(&self) -> bool {
        self.test.is_some_and(|test| matches!(test.direction, Direction::Dual | Direction::Tradeoff))
            && self.is_forward() == Some(false)
    }

    fn isochronous(&self) -> Option<Isochronous> {
        if let Workload::Isochronous(load) = self.test?.workload {
            Some(load).filter(|load| load.burst.is_none())
        } else {
            None
        }
    }

    /// The size and the period of periodic bursts.
    fn bursts(&self) -> Option<(ByteCount, f64)> {
        let Workload::Isochronous(load) = self.test?.workload else { return None };
        Some((load.burst?, load.frame_rate.recip()))
    }

    /// The times in which periodic bursts arrived.
    fn transfer_times(&self) -> Option<Spread> {
        self.bursts().and(self.figures()?.frames.as_ref()).map(|frames| frames.delay)
    }

    fn bounceback(&self) -> Option<Bounceback> {
        if let Workload::Bounceback(bounce) = self.test?.workload { Some(bounce) } else { None }
    }

    fn figures(&self) -> Option<&Figures> {
        Some(&self.row?.figures)
    }

    fn datagrams(&self) -> Option<DatagramFigures> {
        self.figures()?.datagrams
    }

    fn tcp(&self) -> Option<TcpFigures> {
        self.figures()?.tcp
    }

    fn delay(&self) -> Option<Spread> {
        self.figures()?.delay
    }

    fn round_trips(&self) -> Option<Spread> {
        self.figures()?.round_trip
    }

    fn frames(&self) -> Option<&FrameFigures> {
        self.figures()?.frames.as_ref().filter(|_| self.bursts().is_none())
    }

    fn per_second(&self, count: u64) -> Option<f64> {
        let seconds = self.figures()?.duration().as_secs_f64();
        Some(if seconds > 0.0 { count as f64 / seconds } else { 0.0 })
    }

    /// By Little's law, this many were on their way at any time.
    fn in_flight(&self, count: u64, delay: f64) -> Option<f64> {
        Some((self.per_second(count)? * delay).max(0.0))
    }

    /// iperf 2's "network power": bytes a second over the delay, in millionths.
    fn power(&self, delay: f64) -> Option<Value> {
        let rate = self.per_second(self.figures()?.bytes.0)?;
        (delay > 0.0).then(|| Value::Number(rate / delay / 1e6))
    }
}

fn when(holds: bool) -> Option<Value> {
    holds.then(|| Value::Text(String::new()))
}

fn text(text: impl ToString) -> Option<Value> {
    Some(Value::Text(printable(&text.to_string())))
}

fn count(count: impl TryInto<u64>) -> Option<Value> {
    count.try_into().ok().map(Value::Count)
}

fn millis(time: Duration) -> Option<Value> {
    Some(Value::Number(time.as_secs_f64() * 1e3))
}

/// The first few of the mean, the least, the greatest and the deviation, in milliseconds.
fn times(spread: Spread, how_many: usize) -> Option<Value> {
    let all = [spread.mean(), spread.min(), spread.max(), spread.deviation()];
    Some(Value::List(all.iter().take(how_many).map(|time| time.millis()).collect()))
}

pub fn named(name: &str) -> Option<Field> {
    [SETTINGS, TEST, STREAM, ROW].into_iter().flatten().find(|field| field.0 == name).map(|field| field.1)
}

/// What the command line asked for, and the host.
const SETTINGS: &[(&str, Field)] = &[
    ("csv", |scope| when(scope.style.csv)),
    ("detailed", |scope| when(scope.style.detailed)),
    ("sum_only", |scope| when(scope.style.sum_only)),
    ("print_mss", |scope| when(scope.style.print_mss)),
    ("short_interval", |scope| when(scope.style.interval? < Duration::from_millis(500))),
    ("one_at_a_time", |scope| when(scope.style.one_at_a_time)),
    ("bound", |scope| {
        let name = scope.style.bound.as_ref()?;
        name.parse()
            .ok()
            .filter(|_| scope.style.hides_addresses)
            .map_or_else(|| scope.shown_host(name), |address| scope.shown_address(address))
    }),
    ("window", |scope| scope.style.socket.window.map(Value::Amount)),
    ("window_granted", |scope| when(scope.style.socket.window == scope.buffer())),
    ("asked_mss", |scope| scope.style.socket.mss.map(Value::Amount)),
    ("key", |scope| text(&scope.style.permit_key.as_ref()?.0)),
    ("key_lifetime", |scope| Some(Value::Number(scope.style.permit_key.as_ref()?.1?.as_secs_f64()))),
    ("histogram_width", |scope| millis(scope.style.histogram?.width)),
    ("histogram_bins", |scope| count(scope.style.histogram?.bins)),
    ("no_delay", |scope| when(scope.socket().no_delay)),
    ("jitter_width", |scope| count(scope.style.jitter_histogram?.width.as_micros())),
    ("times_writes", |scope| when(scope.style.times_writes)),
    ("skips_copy", |scope| when(scope.style.skips_copy)),
    ("overrides_tos", |scope| when(scope.style.overrides_tos)),
    ("load_streams", |scope| count(scope.style.working_load.as_ref()?.streams)),
    ("load_congestion", |scope| text(scope.style.working_load.as_ref()?.socket.congestion.as_ref()?)),
    ("listens_for_load", |scope| when(scope.style.listens_for_load)),
    ("acks_at_once", |scope| when(scope.socket().quick_ack)),
    ("prefetch", |scope| scope.socket().write_prefetch.map(Value::Amount)),
    ("clamp", |scope| scope.socket().window_clamp.map(Value::Amount)),
    ("congestion", |scope| text(scope.socket().congestion.as_ref()?)),
    ("tos", |scope| count(scope.socket().tos?)),
    ("marked", |scope| when(scope.socket().tos? > 0)),
    ("dscp", |scope| count(scope.socket().tos? >> 2)),
    ("ecn", |scope| count(scope.socket().tos? & 3)),
    ("ecn_set", |scope| when(scope.socket().tos? & 3 > 0)),
    ("ttl", |scope| count(scope.socket().ttl?)),
    ("fq_rate", |scope| scope.socket().kernel_pacing.map(Value::Rate)),
    ("no_bytes", |_| Some(Value::Amount(ByteCount(0)))),
    ("no_rate", |_| Some(Value::Rate(BitRate(0)))),
    ("pid", |_| count(std::process::id())),
    ("default_congestion", |_| text(sys::default_congestion()?)),
];

/// The listening port, or the test.
const TEST: &[(&str, Field)] = &[
    ("transport", |scope| text(scope.transport()?.name())),
    ("tcp", |scope| when(scope.transport()? == Transport::Tcp)),
    ("udp", |scope| when(scope.transport()? == Transport::Udp)),
    ("port", |scope| count(scope.address()?.port())),
    ("last_port", |scope| {
        let port = scope.listening.filter(|port| port.port_count > 1)?;
        count(port.address.port() + (port.port_count - 1))
    }),
    ("group", |scope| {
        scope.shown_address(Some(scope.address()?.ip()).filter(|address| address.is_multicast())?)
    }),
    ("buffer", |scope| scope.buffer().map(Value::Amount)),
    ("block", |scope| scope.block().map(Value::Amount)),
    ("bin", |scope| Some(Value::Amount(ByteCount(scope.block()?.0 / 8)))),
    ("bin_kib", |scope| Some(Value::Number(scope.block()?.0 as f64 / 8192.0))),
    ("client", |scope| when(scope.test?.role == Role::Client)),
    ("server", |scope| when(scope.test?.role == Role::Server)),
    ("iperf3", |scope| when(scope.test?.protocol == Protocol::Iperf3)),
    ("host", |scope| scope.shown_host(&scope.test?.peer_name)),
    ("flows", |scope| count(scope.test?.streams)),
    ("parallel", |scope| when(scope.test?.streams > 1)),
    ("reverse", |scope| when(scope.test?.direction == Direction::Reverse)),
    ("full_duplex", |scope| when(scope.test?.direction == Direction::FullDuplex)),
    ("dual", |scope| when(scope.test?.direction == Direction::Dual)),
    ("tradeoff", |scope| when(scope.test?.direction == Direction::Tradeoff)),
    ("trip_times", |scope| when(scope.test?.trip_times)),
    ("no_report", |scope| when(scope.test?.no_report)),
    ("bulk", |scope| when(scope.test.is_none_or(|test| test.workload == Workload::Bulk))),
    ("connect_only", |scope| when(matches!(scope.test?.workload, Workload::ConnectOnly(_)))),
    ("gap_us", |scope| {
        let rate = scope.test?.rate.filter(|rate| rate.0 > 0)?;
        Some(Value::Number(scope.block()?.0 as f64 * 8e6 / rate.0 as f64))
    }),
    ("frame_rate", |scope| Some(Value::Number(scope.isochronous()?.frame_rate))),
    ("frame_period", |scope| Some(Value::Number(1e3 / scope.isochronous()?.frame_rate))),
    ("frame_mean", |scope| Some(Value::Rate(scope.isochronous()?.mean))),
    ("frame_deviation", |scope| Some(Value::Rate(scope.isochronous()?.deviation))),
    ("frame_gap", |scope| millis(scope.isochronous()?.gap)),
    ("periodic_size", |scope| Some(Value::Amount(scope.bursts()?.0))),
    ("period", |scope| Some(Value::Number(scope.bursts()?.1))),
    ("mix", |scope| when(scope.test?.mix.is_some())),
    ("burst", |scope| count(scope.bounceback()?.burst)),
    ("burst_period", |scope| Some(Value::Number(scope.bounceback()?.period.as_secs_f64()))),
    ("hold", |scope| count(scope.bounceback()?.hold.as_micros())),
    ("reply", |scope| scope.bounceback()?.reply.or(scope.block()).map(Value::Amount)),
    ("quick_ack", |scope| when(scope.bounceback()?.quick_ack)),
    ("padding", |scope| text("  ".repeat(scope.decimals() - 1))),
];

const STREAM: &[(&str, Field)] = &[
    ("id", |scope| count(scope.stream?.id)),
    ("next_id", |scope| count(scope.stream?.id + 1)),
    ("serial", |scope| count(scope.serial?)),
    ("local", |scope| scope.shown_address(scope.ends?.0.ip())),
    ("local_port", |scope| count(scope.ends?.0.port())),
    ("peer", |scope| scope.shown_address(scope.ends?.1.ip())),
    ("peer_port", |scope| count(scope.ends?.1.port())),
    ("device", |scope| text(sys::interface_towards(scope.ends?.1.ip())?)),
    ("outgoing", |scope| when(scope.stream?.flow == Flow::Sending)),
    ("forward", |scope| when(scope.is_forward()?)),
    ("callback", |scope| when(scope.is_callback())),
    ("mss", |scope| scope.stream?.mss.map(Value::Amount)),
    ("connect_time", |scope| millis(scope.stream?.connect_time?)),
];

const ROW: &[(&str, Field)] = &[
    ("stream", |scope| when(scope.row?.kind == Kind::Stream)),
    ("sum", |scope| when(scope.row?.kind == Kind::Sum)),
    ("pair", |scope| when(scope.row?.kind == Kind::Pair)),
    ("both", |scope| when(scope.row?.kind == Kind::Both)),
    ("one_burst", |scope| when(scope.row?.kind == Kind::Burst)),
    ("streams", |scope| count(scope.row?.streams)),
    ("several", |scope| when(scope.row?.streams > 1)),
    ("relayed", |scope| when(scope.row?.relayed)),
    ("sending", |scope| when(scope.row?.flow() == Flow::Sending)),
    ("receiving", |scope| when(scope.row?.flow() == Flow::Receiving)),
    ("total", |scope| when(scope.is_total)),
    ("omitted", |scope| when(scope.figures()?.omitted)),
    ("start", |scope| Some(Value::Time(scope.figures()?.start))),
    ("end", |scope| Some(Value::Time(scope.figures()?.end))),
    ("bytes", |scope| Some(Value::Amount(scope.figures()?.bytes))),
    ("rate", |scope| Some(Value::Rate(scope.figures()?.rate()))),
    ("calls", |scope| count(scope.figures()?.calls)),
    ("has_calls", |scope| when(scope.figures()?.calls > 0)),
    ("write_errors", |scope| count(scope.figures()?.write_errors)),
    ("read_bins", |scope| Some(Value::List(scope.figures()?.read_eighths.map(|reads| reads as f64).into()))),
    ("datagrams", |scope| count(scope.datagrams()?.total)),
    ("received", |scope| count(scope.datagrams()?.received())),
    ("lost", |scope| count(scope.datagrams()?.lost)),
    ("reordered", |scope| count(scope.datagrams()?.reordered)),
    ("loss", |scope| text(percent(scope.datagrams()?.loss()))),
    ("loss_percent", |scope| Some(Value::Number(scope.datagrams()?.loss().percent()))),
    ("jitter", |scope| millis(scope.datagrams()?.jitter)),
    // A sender has lost none.
    ("pps", |scope| scope.per_second(scope.datagrams()?.received()).map(Value::Number)),
    ("retransmits", |scope| count(scope.tcp()?.retransmits)),
    ("cwnd_kib", |scope| count(scope.tcp()?.congestion_window.0 / 1024)),
    ("cwnd_segments", |scope| count(scope.tcp()?.congestion_window.0 / scope.tcp()?.mss.0.max(1))),
    ("rtt", |scope| count(scope.tcp()?.rtt.as_micros())),
    ("rtt_variation", |scope| count(scope.tcp()?.rtt_variation.as_micros())),
    ("rtt_power", |scope| scope.power(scope.tcp()?.rtt.as_secs_f64())),
    ("delay", |scope| times(scope.delay()?, 4)),
    ("delay_range", |scope| times(scope.delay()?, 3)),
    ("has_delays", |scope| when(scope.delay()?.count() > 0)),
    ("delay_count", |scope| count(scope.delay()?.count())),
    ("delay_power", |scope| scope.power(scope.delay()?.mean().0)),
    ("burst_size", |scope| count(scope.figures()?.bytes.0.checked_div(scope.delay()?.count()).unwrap_or(0))),
    ("bytes_in_flight", |scope| {
        let bytes = scope.in_flight(scope.figures()?.bytes.0, scope.delay()?.mean().0)?;
        Some(Value::Amount(ByteCount(bytes.round() as u64)))
    }),
    ("in_flight", |scope| {
        scope.in_flight(scope.datagrams()?.received(), scope.delay()?.mean().0).map(Value::Number)
    }),
    ("in_flight_deviation", |scope| {
        scope.in_flight(scope.datagrams()?.received(), scope.delay()?.deviation().0).map(Value::Number)
    }),
    ("write_time", |scope| times(scope.figures()?.write_time?, 4)),
    ("timed_writes", |scope| count(scope.figures()?.write_time?.count())),
    ("round_trip", |scope| times(scope.round_trips()?, 4)),
    ("has_round_trips", |scope| when(scope.round_trips()?.count() > 0)),
    ("requests", |scope| count(scope.round_trips()?.count())),
    ("request_bytes", |scope| {
        Some(Value::Amount(ByteCount(scope.round_trips()?.count() * scope.block()?.0)))
    }),
    ("reply_bytes", |scope| {
        let reply = scope.bounceback()?.reply.or(scope.block())?;
        Some(Value::Amount(ByteCount(scope.round_trips()?.count() * reply.0)))
    }),
    ("request_rate", |scope| {
        let trips = scope.round_trips()?;
        Some(Value::Number(if trips.count() > 0 { 1.0 / trips.mean().0 } else { 0.0 }))
    }),
    ("transfer_time", |scope| times(scope.transfer_times()?, 1)),
    ("transfer_times", |scope| times(scope.transfer_times()?, 4)),
    ("transfer_power", |scope| scope.power(scope.transfer_times()?.mean().0)),
    ("duty_cycle", |scope| text(percent(Share(scope.transfer_times()?.mean().0 / scope.bursts()?.1)))),
    ("frames", |scope| count(scope.frames()?.count)),
    ("frames_missed", |scope| count(scope.frames()?.missed)),
    ("frames_slipped", |scope| count(scope.frames()?.slipped)),
    ("frame_delay", |scope| times(Some(scope.frames()?.delay).filter(|delay| delay.count() > 0)?, 4)),
];

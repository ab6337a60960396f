//! iperf3's text report.

use std::collections::HashMap;

use ringperf_engine::{
    Direction, Event, Figures, Flow, Length, Role, ServerOutput, StreamInfo, TestInfo, TestReport, Transport,
    host, printable,
};

use super::numbers::socket_number;
use super::{Reporter, Style, Units, flows, json, notes, percent, push_line};

const RULE: &str = "-----------------------------------------------------------";
const SEPARATOR: &str = "- - - - - - - - - - - - - - - - - - - - - - - - -";

pub struct Iperf3 {
    style: Style,
    /// A server's port, and the tests that it has begun.
    listening: Option<(u16, u64)>,
    /// The test whose intervals the last heading was for.
    headed: Option<u64>,
    /// How many streams of each test must still connect before its "Starting Test" line.
    unconnected: HashMap<u64, u32>,
}

/// No stream stands for a sum.
fn label(stream: Option<&StreamInfo>) -> String {
    stream.map_or("SUM".to_owned(), |stream| format!("{:3}", socket_number(stream)))
}

fn is_bidirectional(test: &TestInfo) -> bool {
    !matches!(test.direction, Direction::Forward | Direction::Reverse)
}

fn heading(test: &TestInfo, more: &str, out: &mut String) {
    let role = if is_bidirectional(test) { "[Role]" } else { "" };
    push_line!(
        out,
        "[ ID]{role} Interval           Transfer     Bitrate{}{more}",
        if more.is_empty() { "" } else { "         " }
    );
}

/// Text from a peer, line by line, with nothing in it that a terminal would act on.
fn quote(text: &str, out: &mut String) {
    text.lines().for_each(|line| {
        push_line!(out, "{}", line.split('\t').map(printable).collect::<Vec<_>>().join("\t"))
    });
}

impl Iperf3 {
    pub fn new(style: Style) -> Self {
        Self { style, listening: None, headed: None, unconnected: HashMap::new() }
    }

    fn version(out: &mut String) {
        push_line!(out, "{}\n{}", json::VERSION, host::system());
    }

    fn banner(&self, out: &mut String) {
        if self.listening.is_some() && self.style.detailed && self.style.drop_in {
            Self::version(out);
        }
        self.listening.iter().for_each(|(port, tests)| {
            push_line!(out, "{RULE}\nServer listening on {port} (test #{})\n{RULE}", tests + 1)
        });
    }

    /// The columns that every line has. A line without a stream is a sum.
    fn start(&self, test: &TestInfo, stream: Option<&StreamInfo>, flow: Flow, figures: &Figures) -> String {
        let label = label(stream);
        let role = format!(
            "[{}-{}]",
            if flow == Flow::Sending { "TX" } else { "RX" },
            if test.role == Role::Client { "C" } else { "S" }
        );
        format!(
            "[{label}]{} {:6.2}-{:<6.2} sec  {}s  {}s/sec",
            if is_bidirectional(test) { &role } else { "" },
            figures.start.as_secs_f64(),
            figures.end.as_secs_f64(),
            Units::default().amount(figures.bytes),
            self.style.units.rate(figures.rate()),
        )
    }

    fn loss(figures: &Figures) -> String {
        let counts = figures.datagrams.unwrap_or_default();
        format!(
            "  {:5.3} ms  {}/{} ({}%)  ",
            counts.jitter.as_secs_f64() * 1e3,
            counts.lost,
            counts.total,
            percent(counts.loss())
        )
    }

    fn interval_line(
        &self,
        test: &TestInfo,
        stream: Option<&StreamInfo>,
        flow: Flow,
        figures: &Figures,
        out: &mut String,
    ) {
        let rest = match (figures.datagrams, flow, figures.tcp) {
            (Some(counts), Flow::Sending, _) => {
                format!(" {} {}  ", if is_bidirectional(test) { "          " } else { "" }, counts.total)
            }
            (Some(_), Flow::Receiving, _) => Self::loss(figures),
            (None, _, Some(tcp)) if stream.is_some() => format!(
                "  {:3}   {}s       ",
                tcp.retransmits,
                Units::default().amount(tcp.congestion_window)
            ),
            (None, _, Some(tcp)) => format!("  {:3}             ", tcp.retransmits),
            (None, _, None) => " ".repeat(18),
        };
        push_line!(
            out,
            "{}{rest}{}",
            self.start(test, stream, flow, figures),
            if figures.omitted { "(omitted)" } else { "" }
        );
    }

    fn interval(&mut self, test: &TestInfo, samples: &[(StreamInfo, Figures)], out: &mut String) {
        if self.headed.replace(test.id) != Some(test.id) {
            let receives = samples.iter().any(|(stream, _)| stream.flow == Flow::Receiving);
            let more = match test.transport {
                Transport::Udp if receives => "Jitter    Lost/Total Datagrams",
                Transport::Udp => "Total Datagrams",
                _ if samples.iter().any(|(_, figures)| figures.tcp.is_some()) => "Retr  Cwnd",
                _ => "",
            };
            heading(test, more, out);
        } else if test.streams > 1 {
            push_line!(out, "{SEPARATOR}");
        }
        for flow in flows(test) {
            let of_flow = samples.iter().filter(|(stream, _)| stream.flow == flow);
            of_flow
                .clone()
                .for_each(|(stream, figures)| self.interval_line(test, Some(stream), flow, figures, out));
            let sum = Figures::sum(of_flow.map(|(_, figures)| figures)).filter(|_| test.streams > 1);
            sum.iter().for_each(|sum| self.interval_line(test, None, flow, sum, out));
        }
    }

    /// A sender's line and a receiver's. A server prints only its own.
    fn total_lines(
        &self,
        test: &TestInfo,
        stream: Option<&StreamInfo>,
        flow: Flow,
        ends: [Option<&Figures>; 2],
        out: &mut String,
    ) {
        for (figures, (end, name)) in
            ends.into_iter().zip([(Flow::Sending, "sender"), (Flow::Receiving, "receiver")])
        {
            let Some(figures) = figures.filter(|_| test.role == Role::Client || end == flow) else {
                let has_line = stream.is_some() || test.transport == Transport::Tcp;
                if has_line && self.style.detailed && self.style.drop_in {
                    push_line!(out, "[{}] ({name} statistics not available)", label(stream));
                }
                continue;
            };
            let rest = match (figures.datagrams, figures.tcp) {
                (Some(_), _) => Self::loss(figures),
                (None, Some(tcp)) => {
                    format!("  {:3}{}", tcp.retransmits, " ".repeat(if stream.is_some() { 12 } else { 13 }))
                }
                (None, None) => " ".repeat(18),
            };
            let start = self.start(test, stream, flow, figures);
            push_line!(out, "{start}{rest}{name}");
            let counts = figures.datagrams.filter(|_| stream.is_some()).unwrap_or_default();
            for (count, how) in [(counts.reordered, "out-of-order"), (counts.duplicates, "as duplicates")]
                .into_iter()
                .filter(|&(count, _)| count > 0)
            {
                push_line!(
                    out,
                    "{} sec  {count} datagrams received {how}",
                    start.split(" sec ").next().unwrap_or_default()
                );
            }
        }
    }

    fn totals(&mut self, report: &TestReport, out: &mut String) {
        let test = &*report.info;
        push_line!(out, "{SEPARATOR}");
        if self.style.detailed {
            push_line!(out, "Test Complete. Summary Results:");
        }
        let shown = |flow: Flow| test.role == Role::Client || flow == Flow::Sending;
        let retransmits = report
            .streams
            .iter()
            .any(|stream| shown(stream.info.flow) && stream.sender().is_some_and(|sent| sent.tcp.is_some()));
        heading(
            test,
            if test.transport == Transport::Udp {
                "Jitter    Lost/Total Datagrams"
            } else if retransmits {
                "Retr"
            } else {
                ""
            },
            out,
        );
        for direction in &report.directions {
            for stream in report.streams.iter().filter(|stream| stream.info.flow == direction.flow) {
                self.total_lines(
                    test,
                    Some(&stream.info),
                    direction.flow,
                    [stream.sender(), stream.receiver()],
                    out,
                );
            }
            if test.streams > 1 {
                self.total_lines(
                    test,
                    None,
                    direction.flow,
                    [direction.sender.as_ref(), direction.receiver.as_ref()],
                    out,
                );
            }
        }
        if self.style.detailed {
            report
                .directions
                .iter()
                .take(if self.style.drop_in { 2 } else { 1 })
                .for_each(|direction| self.details(report, direction.flow, out));
        }
        if self.style.explains_in_report() {
            let lines = notes::engine_lines(&report.streams).into_iter().chain(notes::findings(report, true));
            lines.for_each(|line| push_line!(out, "{line}"));
        }
    }

    /// iperf3 gives the CPU use only at an end that sends, and on a server only its own congestion control.
    fn details(&self, report: &TestReport, flow: Flow, out: &mut String) {
        let (test, sends) = (&*report.info, flow == Flow::Sending);
        let roles = if sends { ["sender", "receiver"] } else { ["receiver", "sender"] };
        let ends = [("local", Some(report.cpu)), ("remote", report.remote_cpu)].into_iter().zip(roles);
        let cpu = ends.filter_map(|((end, cpu), role)| {
            let (user, system) = cpu.map(|cpu| (cpu.user.percent(), cpu.system.percent()))?;
            Some(format!("{end}/{role} {:.1}% ({user:.1}%u/{system:.1}%s)", user + system))
        });
        if sends || is_bidirectional(test) || !self.style.drop_in {
            push_line!(out, "CPU Utilization: {}", cpu.collect::<Vec<_>>().join(", "));
        }
        let [sender, receiver] = json::congestion(report);
        let is_shown = |own: bool| own || test.role == Role::Client || !self.style.drop_in;
        for (name, algorithm) in
            [("snd", sender.filter(|_| is_shown(sends))), ("rcv", receiver.filter(|_| is_shown(!sends)))]
        {
            algorithm
                .iter()
                .for_each(|algorithm| push_line!(out, "{name}_tcp_congestion {}", printable(algorithm)));
        }
    }

    fn started(&mut self, test: &TestInfo, out: &mut String) {
        self.headed = None;
        self.listening.iter_mut().for_each(|(_, tests)| *tests += 1);
        if self.style.detailed {
            if self.listening.is_none() || !self.style.drop_in {
                Self::version(out);
            }
            if let Some(mss) = test.control_mss.filter(|_| self.style.drop_in && test.role == Role::Client) {
                push_line!(out, "Control connection MSS {}", mss.0);
                if test.transport == Transport::Udp && self.style.block_size.is_none() {
                    push_line!(out, "Setting UDP block size to {}", test.block_size.0);
                }
            }
            push_line!(out, "Time: {}", json::http_time(test.started));
        }
        let host = printable(&test.peer_name);
        match test.role {
            Role::Client => push_line!(out, "Connecting to host {host}, port {}", test.peer.port()),
            _ => push_line!(out, "Accepted connection from {host}, port {}", test.peer.port()),
        }
        if test.role == Role::Client && test.direction == Direction::Reverse {
            push_line!(out, "Reverse mode, remote host {host} is sending");
        }
        if !self.style.detailed {
            return;
        }
        test.cookie.iter().for_each(|cookie| push_line!(out, "      Cookie: {}", printable(cookie)));
        match (test.socket.mss, test.control_mss) {
            _ if test.transport == Transport::Udp || test.socket.sctp => {}
            (Some(mss), _) => push_line!(out, "      TCP MSS: {}", mss.0),
            (None, mss) => push_line!(out, "      TCP MSS: {} (default)", mss.unwrap_or_default().0),
        }
        test.rate.iter().for_each(|rate| push_line!(out, "      Target Bitrate: {}", rate.0));
        if self.style.drop_in {
            self.unconnected.insert(test.id, test.streams * if is_bidirectional(test) { 2 } else { 1 });
        } else {
            Self::starting(test, out);
        }
    }

    fn starting(test: &TestInfo, out: &mut String) {
        let length = match test.length {
            Length::Bytes(amount) => format!("{} bytes to send", amount.0),
            Length::Blocks(count) => format!("{count} blocks to send"),
            Length::Time(time) => format!("{} second test", time.as_secs_f64()),
            _ => "0 second test".to_owned(),
        };
        let (protocol, omit, tos) =
            (test.transport_name(), test.omit.as_secs_f64(), test.socket.tos.unwrap_or(0));
        push_line!(
            out,
            "Starting Test: protocol: {protocol}, {} streams, {} byte blocks, omitting {omit} seconds, {length}, tos {tos}",
            test.streams,
            test.block_size.0
        );
    }

    fn finished(&mut self, report: &TestReport, out: &mut String) {
        self.unconnected.remove(&report.info.id);
        if !report.streams.is_empty() {
            self.totals(report, out);
        }
        match &report.server_output {
            Some(ServerOutput::Text(text)) => quote(&format!("\nServer output:\n{text}\n"), out),
            Some(ServerOutput::Json(text)) => {
                quote(
                    &format!(
                        "\nServer JSON output:\n{}",
                        json::pretty(&serde_json::from_str::<serde_json::Value>(text).unwrap_or_default())
                    ),
                    out,
                );
            }
            _ => {}
        }
        if report.info.role == Role::Client && report.failure.is_none() && !report.cancelled {
            push_line!(out, "\niperf Done.");
        }
        if !report.cancelled && !self.style.one_off {
            self.banner(out);
        }
    }
}

impl Reporter for Iperf3 {
    fn report(&mut self, event: &Event, out: &mut String) {
        match event {
            Event::Listening(port) if self.listening.is_none() => {
                self.listening = Some((port.address.port(), 0));
                self.banner(out);
            }
            Event::Started(test) => self.started(test, out),
            Event::Connected(test, stream) => {
                let (local, peer) = (stream.local, stream.peer);
                push_line!(
                    out,
                    "[{:3}] local {} port {} connected to {} port {}",
                    socket_number(stream),
                    local.ip(),
                    local.port(),
                    peer.ip(),
                    peer.port()
                );
                if let Some(left @ 1..) = self.unconnected.get_mut(&test.id) {
                    *left -= 1;
                    (*left == 0).then(|| Self::starting(test, out));
                }
            }
            Event::Interval(test, samples) => self.interval(test, samples, out),
            Event::Finished(report) => self.finished(report, out),
            _ => {}
        }
    }
}

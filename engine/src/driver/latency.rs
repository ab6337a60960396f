//! Round trips, probed before a test's traffic and during it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use hdrhistogram::Histogram;
use socket2::{Domain, Protocol, Socket, Type};

use crate::cancel::Cancel;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::net;
use crate::plan::{Dial, Transport};
use crate::protocol::probe::Probe;
use crate::report::{Latency, RoundTrips};
use crate::sys::{self, Interest, PeerSocket, clock};
use crate::units::Moment;

const IDLE_TIME: Duration = Duration::from_millis(250);
const PERIOD: Duration = Duration::from_millis(5);
/// How long answers are waited for after the last probe.
const ANSWER_WAIT: Duration = Duration::from_millis(750);

struct Line {
    socket: PeerSocket,
    probe: Probe,
    /// The start of an answer on TCP.
    partial: Vec<u8>,
}

/// Has measured the idle round trip, and can measure it under load.
pub(crate) struct Prober {
    method: &'static str,
    idle: RoundTrips,
    line: Option<Line>,
    loaded: Option<JoinHandle<Option<RoundTrips>>>,
    stop: Arc<AtomicBool>,
}

impl Line {
    fn to_ringperf(dial: &Dial, transport: Transport) -> Result<Self> {
        // The probes must share the traffic's queue.
        let mut own = Dial { transport, ..dial.for_control() };
        own.options.tos = dial.options.tos;
        let (socket, _) = net::connect(&own, ANSWER_WAIT * 2, &Cancel::new())?;
        let probe = if transport == Transport::Tcp { Probe::TcpEcho } else { Probe::UdpEcho };
        probe
            .greeting()
            .iter()
            .try_for_each(|greeting| socket.send_all(greeting, ANSWER_WAIT))
            .doing("cannot probe")?;
        Ok(Self { socket, probe, partial: Vec::new() })
    }

    fn icmp(dial: &Dial) -> io::Result<Self> {
        let (mut peer, ipv6) = (dial.peer, dial.peer.is_ipv6());
        peer.set_port(0);
        let open = |kind: Type| {
            Socket::new(
                Domain::for_address(peer),
                kind,
                Some(if ipv6 { Protocol::ICMPV6 } else { Protocol::ICMPV4 }),
            )
        };
        let socket = open(Type::DGRAM).or_else(|_| open(Type::RAW))?;
        dial.device.iter().try_for_each(|device| sys::bind_to_device(&socket, device, ipv6))?;
        dial.for_control().local.iter().try_for_each(|&local| socket.bind(&local.into()))?;
        socket.connect(&peer.into())?;
        Ok(Self {
            socket: PeerSocket::new(socket)?,
            probe: Probe::Icmp { ipv6, nonce: fastrand::u64(..) },
            partial: Vec::new(),
        })
    }

    /// The send times that came back.
    fn answers(&mut self, timeout: Duration) -> io::Result<Vec<Moment>> {
        let mut buffer = [0; 512];
        match self.socket.with_timeout(Interest::Read, timeout, || self.socket.receive(&mut buffer)) {
            Ok(0) if self.probe == Probe::TcpEcho => Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(length) => {
                self.partial.extend(&buffer[..length]);
                Ok(self.probe.take_answers(&mut self.partial))
            }
            Err(error) if sys::is_transient(&error) => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// Probes at a steady pace, whatever the answers do, until `until` or until `stop` is set.
    fn measure(&mut self, until: Moment, stop: &AtomicBool) -> Option<RoundTrips> {
        let mut times = Histogram::<u64>::new(3).ok()?;
        let began = clock::now();
        let (mut sent, mut due, mut last_sent) = (0, began, began);
        loop {
            let now = clock::now();
            let probing = now < until && !stop.load(Ordering::Relaxed);
            if !probing && (times.len() >= sent || now.since(last_sent) > ANSWER_WAIT) {
                break;
            }
            if probing && now >= due {
                // A probe that this host dropped counts as unanswered.
                let _ = self.socket.send(&self.probe.encode(now));
                (sent, due, last_sent) = (sent + 1, now + PERIOD, now);
            }
            let Ok(answers) = self.answers(if probing { due.since(clock::now()) } else { PERIOD }) else {
                break;
            };
            let now = clock::now();
            for sent_at in answers.into_iter().filter(|sent_at| (began..=now).contains(sent_at)) {
                times.record(now.since(sent_at).as_nanos() as u64).ok()?;
            }
        }
        let at = |quantile: f64| Duration::from_nanos(times.value_at_quantile(quantile));
        let (count, unanswered) = (times.len(), sent.saturating_sub(times.len()));
        (count > 0).then(|| RoundTrips { count, unanswered, p50: at(0.5), p99: at(0.99), max: at(1.0) })
    }
}

impl Prober {
    /// Measures the idle round trip: by a ringperf server's echo on `echo`, if it may be tried, or else by ICMP.
    pub fn new(dial: &Dial, echo: Option<Transport>) -> Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let idle = |mut line: Line| line.measure(clock::now() + IDLE_TIME, &stop).map(|idle| (idle, line));
        let by_echo = echo.and_then(|transport| Line::to_ringperf(dial, transport).ok()).and_then(idle);
        let unmeasured = |why: &str| {
            Error::new(
                ErrorKind::Unsupported,
                format!("latency was not measured: the server is not ringperf, and {why}"),
            )
        };
        let (idle, line) = match by_echo {
            Some(found) => found,
            None => {
                let line = Line::icmp(dial).map_err(|_| {
                    unmeasured("this user may not ping (see sysctl net.ipv4.ping_group_range)")
                })?;
                idle(line).ok_or_else(|| unmeasured("it does not answer a ping"))?
            }
        };
        Ok(Self { method: line.probe.name(), idle, line: Some(line), loaded: None, stop })
    }

    /// Probes from `from` to `until`, or to [`Prober::stop`].
    pub fn begin_load(&mut self, from: Moment, until: Moment) {
        let (Some(mut line), stop) = (self.line.take(), Arc::clone(&self.stop)) else { return };
        let work = move || {
            while clock::now() < from && !stop.load(Ordering::Relaxed) {
                std::thread::sleep(PERIOD);
            }
            line.measure(until, &stop)
        };
        // Without the thread, the loaded figures are reported as missing.
        self.loaded = std::thread::Builder::new().name("latency".into()).spawn(work).ok();
    }

    pub fn stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
    }

    pub fn finish(mut self) -> Latency {
        self.stop();
        let loaded = self.loaded.take().and_then(|thread| thread.join().ok()).flatten();
        Latency { method: self.method, idle: Some(self.idle), loaded }
    }
}

impl Drop for Prober {
    fn drop(&mut self) {
        self.stop();
    }
}

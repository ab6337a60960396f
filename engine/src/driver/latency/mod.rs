//! Round trips, probed before a test's traffic and during it.

mod idle;
mod line;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::JoinHandle;
use std::time::Duration;

use self::idle::Idle;
use self::line::Line;
use crate::error::Result;
use crate::plan::Dial;
use crate::protocol::io::Input;
use crate::protocol::probe::{ANSWER_WAIT, Ledger, Probe, ProbedInterval, RiseMeter};
use crate::report::{Latency, ProbeFlow};
use crate::sys::{Waker, clock};
use crate::units::Moment;

const PERIOD: Duration = Duration::from_millis(5);

/// Sends probes at a steady pace, whatever the answers do. It holds when the next is due.
struct Pace(Moment);

impl Pace {
    /// Sends a probe if one is due, and returns the time until the next. A stall is not made up for.
    fn probe(&mut self, line: &mut Line, ledger: &mut Ledger) -> Duration {
        let now = clock::now();
        if now >= self.0 {
            let (sequence, flow) = ledger.send(now);
            line.send(sequence, flow);
            self.0 = (self.0 + PERIOD).max(now + PERIOD / 2);
        }
        self.0.since(clock::now())
    }
}

#[derive(Default)]
struct Signals {
    traffic_is_over: AtomicBool,
    /// The test's last messages have come through the queues, and so have the probes that were sent before them.
    test_is_over: AtomicBool,
}

/// Has measured the idle round trip, and can measure it under load.
pub(crate) struct Prober {
    /// With the idle figures alone.
    latency: Latency,
    /// Until the load begins.
    ready: Option<(Idle, Sender<Input>)>,
    loaded: Option<JoinHandle<Latency>>,
    intervals: Option<Receiver<Input>>,
    signals: Arc<Signals>,
}

/// The thread that probes under load.
struct Load {
    idle: Idle,
    from: Moment,
    until: Moment,
    interval: Option<Duration>,
    intervals: Sender<Input>,
    signals: Arc<Signals>,
}

impl Load {
    fn hand_over(&self, intervals: Vec<ProbedInterval>) {
        for (end, round_trips) in intervals {
            // A test that has ended wants no more.
            let _ = self.intervals.send(Input::Probed { end, round_trips });
        }
    }

    fn run(mut self, mut latency: Latency) -> Latency {
        let is_stopped = |signals: &Signals| signals.traffic_is_over.load(Ordering::Relaxed);
        while clock::now() < self.from && !is_stopped(&self.signals) {
            std::thread::sleep(self.from.since(clock::now()).min(PERIOD * 10));
        }
        let mut ledger = self.idle.ledger.followed_by(self.from, self.interval);
        let mut rise = RiseMeter::new(&self.idle.samples, self.idle.line.flows());
        let mut pace = Pace(self.from);
        let patience = ANSWER_WAIT + latency.idle.map_or(Duration::ZERO, |idle| idle.max);
        loop {
            let now = clock::now();
            let timeout = if now < self.until && !is_stopped(&self.signals) {
                pace.probe(&mut self.idle.line, &mut ledger)
            } else {
                ledger.stop(now.min(self.until));
                let is_last_wait = self.signals.test_is_over.load(Ordering::Relaxed);
                if ledger.is_quiet(now, if is_last_wait { patience } else { Duration::MAX }) {
                    break;
                }
                PERIOD
            };
            for (answer, arrived) in self.idle.line.receive(timeout) {
                if let Some(sample) = ledger.answer(answer, arrived) {
                    rise.record(&sample);
                }
            }
            self.hand_over(ledger.advance(now));
        }
        self.hand_over(ledger.finish(clock::now()));
        let flows = self.idle.line.udp_ports().zip(ledger.flows());
        latency.flows =
            flows.map(|(port, (count, unanswered))| ProbeFlow { port, count, unanswered }).collect();
        Latency { loaded: ledger.round_trips(), rise: rise.rise(), ..latency }
    }
}

impl Prober {
    /// Measures the idle round trip, by the first of these `ways` that gets an answer. `round_trip` is that of the
    /// test's first handshake.
    pub fn new(dial: &Dial, ways: &[Probe], round_trip: Option<Duration>) -> Result<Self> {
        let mut idle = Idle::measure(dial, ways, round_trip)?;
        let latency = Latency {
            method: idle.line.probe.name(),
            fallback: idle.fallback.take(),
            idle: idle.ledger.round_trips(),
            loaded: None,
            rise: None,
            flows: Vec::new(),
        };
        let (sender, receiver) = mpsc::channel();
        let ready = Some((idle, sender));
        Ok(Self { latency, ready, loaded: None, intervals: Some(receiver), signals: Arc::default() })
    }

    /// Probes from `from` to `until`, or to [`Prober::stop`]. It rings `waker` when it is done.
    pub fn begin_load(&mut self, from: Moment, until: Moment, interval: Option<Duration>, waker: Arc<Waker>) {
        let Some((idle, intervals)) = self.ready.take() else { return };
        let load = Load { idle, from, until, interval, intervals, signals: Arc::clone(&self.signals) };
        let latency = self.latency.clone();
        let work = move || {
            let latency = load.run(latency);
            waker.wake();
            latency
        };
        // Without the thread, the loaded figures are reported as missing.
        self.loaded = std::thread::Builder::new().name("latency".into()).spawn(work).ok();
    }

    /// Tells of the intervals that are whole, and at last that there are no more.
    pub fn collect(&mut self, tell: &mut impl FnMut(Input)) {
        while let Some(intervals) = &self.intervals {
            match intervals.try_recv() {
                Ok(probed) => tell(probed),
                Err(TryRecvError::Empty) => return,
                Err(TryRecvError::Disconnected) => {
                    self.intervals = None;
                    tell(Input::ProbingEnded);
                }
            }
        }
    }

    /// Sends no more probes. Those under way are waited for as long as the test goes on.
    pub fn stop(&mut self) {
        self.ready = None;
        self.signals.traffic_is_over.store(true, Ordering::Relaxed);
    }

    /// The test has nothing more to do, so the last answers get only a little longer.
    pub fn conclude(&mut self) {
        self.stop();
        self.signals.test_is_over.store(true, Ordering::Relaxed);
    }

    pub fn finish(mut self) -> Latency {
        self.conclude();
        let loaded = self.loaded.take().and_then(|thread| thread.join().ok());
        loaded.unwrap_or_else(|| self.latency.clone())
    }
}

impl Drop for Prober {
    fn drop(&mut self) {
        self.conclude();
    }
}

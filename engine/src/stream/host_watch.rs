//! Reads a host's counters before and after a test: once for all the streams that send, and once for those that receive.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use super::host_change;
use crate::lock::lock;
use crate::report::{Counter, Flow, HostReport};
use crate::sys::counters::HostCounters;
use crate::sys::{self, CounterSource, PeerSocket, clock};
use crate::units::Moment;

/// A reading from longer before the start than this would thin out the shares of the test's time.
const STALE: Duration = Duration::from_millis(50);
/// How long, and how often, a sender looks whether its last datagrams have left the qdisc.
const DRAIN_LIMIT: Duration = Duration::from_millis(500);
const DRAIN_PAUSE: Duration = Duration::from_micros(500);

type Reading = (Moment, HostCounters);

fn read(source: CounterSource) -> Option<Reading> {
    let counters = source.read(|name| Counter::named(name, 0).is_some())?;
    Some((clock::now(), counters))
}

/// A reading taken under traffic has the right times, but comes after the first drops.
fn with_drops_of(earlier: HostCounters, mut later: HostCounters) -> HostCounters {
    for (then, now) in
        earlier.devices.into_iter().zip(&mut later.devices).filter(|(then, now)| then.name == now.name)
    {
        (now.counts, now.qdiscs) = (then.counts, then.qdiscs);
    }
    HostCounters { stack: earlier.stack, ..later }
}

#[derive(Debug, Default)]
pub(super) struct HostWatch {
    running: AtomicUsize,
    started: AtomicUsize,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    joined: bool,
    source: Option<CounterSource>,
    before: Option<Reading>,
    /// A thread that takes a later first reading, and gives up when the sender is dropped.
    reader: Option<(Sender<()>, JoinHandle<Option<Reading>>)>,
}

impl HostWatch {
    /// Adds a stream. The first one takes the first reading, if it has `time_to_spare` before its traffic.
    pub fn join(&self, socket: &PeerSocket, flow: Flow, time_to_spare: bool) {
        self.running.fetch_add(1, Ordering::Relaxed);
        let mut state = lock(&self.state);
        if !std::mem::replace(&mut state.joined, true) {
            state.source = CounterSource::of(socket, flow == Flow::Receiving);
            state.before = state.source.filter(|_| time_to_spare).and_then(read);
        }
    }

    /// At a stream's start. A reading that is missing or stale, or that a warm-up follows, is taken by another
    /// thread: a receiver that stopped for it would make loss of its own.
    pub fn start(&self, omit: Duration) {
        if self.started.fetch_add(1, Ordering::Relaxed) > 0 {
            return;
        }
        let mut state = lock(&self.state);
        if !omit.is_zero() {
            state.before = None;
        }
        let fresh = state.before.as_ref().is_some_and(|(at, _)| clock::now() < *at + STALE);
        let Some(source) = state.source.filter(|_| !fresh) else { return };
        let (keep, kept) = mpsc::channel();
        let work =
            move || (kept.recv_timeout(omit) == Err(RecvTimeoutError::Timeout)).then(|| read(source))?;
        let thread = std::thread::Builder::new().name("counters".into()).spawn(work).ok();
        state.reader = thread.inspect(sys::move_off_this_core).map(|thread| (keep, thread));
    }

    /// Takes a stream out. The last one gets what moved, once no datagram waits in the qdisc for its socket,
    /// `draining`: fq_codel decides on a drop only as the datagram leaves.
    pub fn leave(&self, flow: Flow, draining: Option<&PeerSocket>) -> Option<HostReport> {
        if self.running.fetch_sub(1, Ordering::Relaxed) > 1 {
            return None;
        }
        let mut state = lock(&self.state);
        let later = state.reader.take().and_then(|(keep, thread)| {
            drop(keep);
            thread.join().ok()?
        });
        state.before = match (state.before.take(), later) {
            (Some((_, earlier)), Some((at, later))) => Some((at, with_drops_of(earlier, later))),
            (earlier, later) => later.or(earlier),
        };
        let (source, (began, before)) = state.source.zip(state.before.as_ref())?;
        let holds_data =
            |socket: &PeerSocket| sys::unacknowledged(&socket.raw).is_some_and(|queued| queued.0 > 0);
        let deadline = clock::now() + DRAIN_LIMIT;
        while draining.is_some_and(holds_data) && clock::now() < deadline && source.has_backlog() {
            std::thread::sleep(DRAIN_PAUSE);
        }
        let (ended, after) = read(source)?;
        let mtu = after.devices.first().and_then(|top| sys::query_nic(&top.name).mtu);
        Some(HostReport { mtu, ..host_change::between(before, &after, flow, ended.since(*began)) })
    }
}

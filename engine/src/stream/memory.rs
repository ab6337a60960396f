//! The memory of all of a process's streams. Only so many get large buffers, whichever tests they belong to, and a
//! thread starts only if the address space has room for it: an allocation that fails would end the process.

use std::sync::{Mutex, OnceLock};

use crate::backend::Footprint;
use crate::error::{Error, ErrorKind, Result};
use crate::lock::lock;
use crate::plan::{Direction, TestPlan, Workload};
use crate::report::{Figures, StreamInfo};
use crate::sys::address_space;
use crate::task::{Carrier, Job, Task};
use crate::units::ByteCount;

pub(crate) const STACK_BYTES: usize = 256 << 10;
pub(crate) const TEST_STACK_BYTES: usize = 1 << 20;
/// A thread's guard pages, its stack for signals, and what its session keeps of it.
const BESIDE_STACK: u64 = 48 << 10;
/// The payloads, and the sink for discarded data.
const SHARED_BYTES: u64 = 20 << 20;
/// One part in so many of a limit is left for reports, and for the allocator's waste.
const SPARE_PART: u64 = 4;
/// A requester's histogram, and what it remembers.
const REQUEST_LOG_BYTES: u64 = 384 << 10;
/// The copies of a histogram that a stream keeps, or that are on their way to a report.
const HISTOGRAM_COPIES: u64 = 8;
/// What a server's tests together may keep of intervals, for each of four purposes, and what one stream's takes.
const INTERVALS_BYTES: usize = 16 << 20;
const INTERVAL_BYTES: usize = size_of::<(StreamInfo, Figures)>();
/// How many streams may have each footprint at once.
const PLACES: [(Footprint, usize); 3] =
    [(Footprint::Full, 32), (Footprint::Small, 128), (Footprint::Least, usize::MAX)];

static LEDGER: Mutex<Ledger> = Mutex::new(Ledger { streams: [0; 3], tests: 0, bytes: 0 });

#[derive(Clone, Copy, Debug, Default)]
struct Ledger {
    /// By their place.
    streams: [usize; 3],
    tests: usize,
    bytes: u64,
}

/// A thread's part of the address space, until dropped.
#[derive(Debug)]
pub(crate) struct Reservation(u64);

/// That of a server's test, which also has a share of the intervals that are kept.
#[derive(Debug)]
pub(crate) struct TestReservation {
    _thread: Reservation,
}

/// A stream's right to buffers of a size, until dropped.
#[derive(Debug)]
pub(crate) struct Buffers(usize);

impl Ledger {
    /// The place of one more stream, and the bytes that it takes.
    fn place(&self, shares_cache: bool) -> (usize, u64) {
        let is_free = |&place: &usize| self.streams[place] < PLACES[place].1;
        let place = (usize::from(shares_cache)..PLACES.len()).find(is_free).unwrap_or(PLACES.len() - 1);
        (place, STACK_BYTES as u64 + BESIDE_STACK + PLACES[place].0.most_bytes() as u64)
    }

    fn reserve(&mut self, bytes: u64) -> Result<Reservation> {
        if room().is_some_and(|room| self.bytes + bytes > room) {
            let message = "the limit on memory (ulimit -v or -d) has no room for another thread; \
                           use fewer streams, or raise the limit";
            return Err(Error::new(ErrorKind::System, message));
        }
        self.bytes += bytes;
        Ok(Reservation(bytes))
    }
}

/// The address space for threads, if it is limited. The first call should come before any thread starts.
pub(crate) fn room() -> Option<u64> {
    static ROOM: OnceLock<Option<ByteCount>> = OnceLock::new();
    let left = ROOM.get_or_init(address_space::claim_rest).as_ref()?.0.saturating_sub(SHARED_BYTES);
    Some(left - left / SPARE_PART)
}

/// Fails if a client's streams cannot fit.
pub(crate) fn check_plan(plan: &TestPlan) -> Result<()> {
    let threads = |plan: &TestPlan| match (plan.workload, plan.direction) {
        (Workload::ConnectOnly(_), _) => 0,
        (_, Direction::FullDuplex | Direction::Dual) => 2 * plan.stream_count(),
        _ => plan.stream_count(),
    };
    check_room(
        threads(plan)
            + plan.group_plans().chain(plan.working_load_plan()).map(|group| threads(&group)).sum::<u32>(),
    )
}

/// Fails if a test of this many streams cannot fit.
pub(crate) fn check_room(streams: u32) -> Result<()> {
    let Some(room) = room() else { return Ok(()) };
    let mut ledger = Ledger::default();
    for fitting in 0..streams {
        let (place, bytes) = ledger.place(streams as usize > PLACES[0].1);
        ledger.streams[place] += 1;
        ledger.bytes += bytes;
        if ledger.bytes > room {
            let message = format!(
                "the limit on memory (ulimit -v or -d) has room for {fitting} of the {streams} streams; \
                 use fewer streams, or raise the limit"
            );
            return Err(Error::new(ErrorKind::System, message));
        }
    }
    Ok(())
}

/// What a task takes by its own end's choice, and so beyond its footprint.
fn chosen_bytes(task: &Task) -> u64 {
    let shapes = [task.measure.histogram, task.measure.jitter_histogram].into_iter().flatten();
    let histograms: u64 = shapes.map(|shape| u64::from(shape.bins) * 8 * HISTOGRAM_COPIES).sum();
    let Job::Request(requester) = &task.job else { return histograms };
    let buffers = match &requester.carrier {
        Carrier::Connection(exchange) => exchange.size.0 + exchange.reply.0,
        Carrier::Datagrams(exchange) => 2 * exchange.request.len() as u64,
        Carrier::Reconnection(exchange) => exchange.request.len() as u64 + exchange.reply.0,
    };
    histograms + REQUEST_LOG_BYTES + buffers
}

/// How many intervals each of a server's tests may keep, as things stand.
pub(crate) fn interval_room() -> usize {
    backlog_room(INTERVALS_BYTES) / INTERVAL_BYTES / lock(&LEDGER).tests.max(1)
}

/// What a backlog may take that usually has `most` bytes. Under a limit, several must fit what is spared.
pub(crate) fn backlog_room(most: usize) -> usize {
    room().map_or(most, |room| (most as u64).min(room / (SPARE_PART * 4)) as usize)
}

impl TestReservation {
    pub fn take() -> Result<Self> {
        let mut ledger = lock(&LEDGER);
        let thread = ledger.reserve(TEST_STACK_BYTES as u64 + BESIDE_STACK)?;
        ledger.tests += 1;
        Ok(Self { _thread: thread })
    }
}

impl Drop for TestReservation {
    fn drop(&mut self) {
        lock(&LEDGER).tests -= 1;
    }
}

impl Reservation {
    /// A stream that `shares_cache` with many others does better with small buffers.
    pub fn for_stream(task: &Task, shares_cache: bool) -> Result<(Self, Buffers)> {
        let mut ledger = lock(&LEDGER);
        let (place, bytes) = ledger.place(shares_cache);
        let reservation = ledger.reserve(bytes + chosen_bytes(task))?;
        ledger.streams[place] += 1;
        Ok((reservation, Buffers(place)))
    }
}

impl Buffers {
    pub fn footprint(&self) -> Footprint {
        PLACES[self.0].0
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        lock(&LEDGER).bytes -= self.0;
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        lock(&LEDGER).streams[self.0] -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_buffers_of_a_full_server_are_bounded_however_its_streams_come() {
        let (mut ledger, mut buffers) = (Ledger::default(), 0);
        for _ in 0..crate::plan::Limits::default().max_streams {
            let (place, _) = ledger.place(false);
            ledger.streams[place] += 1;
            buffers += PLACES[place].0.most_bytes();
        }
        assert_eq!(buffers >> 20, 529);
    }
}

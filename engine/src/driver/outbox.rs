//! The way from the engine's threads to the caller. Posting never waits, so a slow caller slows no test.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};

use super::log::LogBudget;
use crate::error::{Context, Result};
use crate::lock::lock;
use crate::plan::Protocol;
use crate::protocol::io::Refusal;
use crate::report::{Event, Figures, Refused};
use crate::sys::clock;
use crate::text::printable;

/// Roughly the bytes of events that may wait for a stalled caller. Later ones are dropped, and counted.
const CAPACITY: usize = 32 << 20;
const BYTES_PER_STREAM: usize = 1 << 10;
/// Stream numbers start where iperf's file descriptors do.
const FIRST_STREAM_ID: u32 = 3;

#[derive(Debug, Default)]
struct Shared {
    waiting: AtomicUsize,
    dropped: AtomicU64,
    /// How many stream numbers were ever handed out, and those that are free again.
    ids: Mutex<(u32, BTreeSet<u32>)>,
    log: Mutex<LogBudget>,
}

#[derive(Clone)]
pub(crate) struct Outbox {
    events: Sender<(Event, usize)>,
    shared: Arc<Shared>,
    diversion: Option<Arc<dyn Fn(Event) + Send + Sync>>,
}

fn weight_of(event: &Event) -> usize {
    let bins = |figures: &Figures| -> usize {
        figures.histogram.iter().chain(&figures.jitter_histogram).map(|histogram| histogram.memory()).sum()
    };
    match event {
        Event::Group(_, event) => weight_of(event),
        Event::Interval(_, samples) => {
            samples.iter().map(|(_, figures)| BYTES_PER_STREAM + bins(figures)).sum()
        }
        Event::Summary(_, streams) => streams.len() * BYTES_PER_STREAM,
        Event::Finished(report) => (report.streams.len() + 2) * BYTES_PER_STREAM,
        _ => BYTES_PER_STREAM,
    }
}

impl Outbox {
    /// Runs `work` on a thread of its own, and hands its events to `on_event` on this one.
    pub fn relay<T: Send>(
        work: impl FnOnce(Self) -> Result<T> + Send,
        on_event: &mut dyn FnMut(Event),
    ) -> Result<T> {
        let ((events, posted), shared) = (mpsc::channel(), Arc::<Shared>::default());
        let outbox = Self { events, shared: Arc::clone(&shared), diversion: None };
        std::thread::scope(|scope| {
            let builder = std::thread::Builder::new().name("engine".into());
            let worker = builder.spawn_scoped(scope, || work(outbox)).doing("cannot start a thread")?;
            for (event, weight) in posted {
                on_event(event);
                shared.waiting.fetch_sub(weight, Ordering::Relaxed);
                match shared.dropped.swap(0, Ordering::Relaxed) {
                    0 => {}
                    count => on_event(Event::Dropped(count)),
                }
            }
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// The outbox of a test that is part of another. Its events go to `post`, which passes on those that it wants to.
    pub fn diverted(&self, post: impl Fn(Event, &Self) + Send + Sync + 'static) -> Self {
        let onward = self.clone();
        Self { diversion: Some(Arc::new(move |event| post(event, &onward))), ..self.clone() }
    }

    pub fn post(&self, event: Event) {
        if let Some(diversion) = &self.diversion {
            return diversion(event);
        }
        // Totals matter most, so intervals give way first.
        let room = if matches!(
            event,
            Event::Interval(..)
                | Event::Feedback(..)
                | Event::Group(..)
                | Event::Burst(..)
                | Event::Progress(..)
                | Event::Refused(_)
        ) {
            CAPACITY / 2
        } else {
            CAPACITY
        };
        if self.shared.waiting.load(Ordering::Relaxed) > room {
            self.shared.dropped.fetch_add(1, Ordering::Relaxed);
            return;
        }
        let weight = weight_of(&event);
        self.shared.waiting.fetch_add(weight, Ordering::Relaxed);
        // The receiver outlives every sender, unless the caller panicked.
        let _ = self.events.send((event, weight));
    }

    pub fn log(&self, line: String) {
        self.post_within_budget(Event::Notice(line));
    }

    /// Posts something that anyone can cause at will, as long as the log's budget lasts.
    pub fn post_within_budget(&self, event: Event) {
        let Some(skipped) = lock(&self.shared.log).spend(clock::now()) else { return };
        self.post(match event {
            Event::Notice(line) if skipped == 0 => Event::Notice(printable(&line)),
            Event::Notice(line) => Event::Notice(format!(
                "{} ({skipped} earlier lines like this were left out)",
                printable(&line)
            )),
            event => event,
        });
    }

    pub fn refused(&self, protocol: Protocol, peer: SocketAddr, refusal: &Refusal) {
        self.post(Event::Refused(Refused { protocol, peer, reason: refusal.kind }));
        self.log(format!("refused {peer}: {}", refusal.reason));
    }

    pub fn take_stream_id(&self) -> u32 {
        let (issued, free) = &mut *lock(&self.shared.ids);
        free.pop_first().unwrap_or_else(|| {
            *issued += 1;
            FIRST_STREAM_ID + *issued - 1
        })
    }

    pub fn return_stream_id(&self, id: u32) {
        lock(&self.shared.ids).1.insert(id);
    }
}
